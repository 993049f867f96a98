//! This replica's own transactions, from a client's call until their block is delivered.

use std::{collections::hash_map::Entry, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use suprabft_chain::{HeldBatch, Origin, TxId};
use suprabft_consensus::supply::TRANSACTION_CHARGE;
use suprabft_crypto::PublicKey;
use suprabft_storage::{DeliveredBlock, Index, Position, Result, Store};
use tokio::sync::{mpsc, oneshot, watch};

use super::backlog::{Backlog, Room};
use crate::app::Progress;

/// What a transaction costs in memory besides its bytes. Peers charge it to our quota too.
pub const OVERHEAD: usize = TRANSACTION_CHARGE;

pub fn charge(data: &[u8]) -> usize {
    data.len() + OVERHEAD
}

/// A transaction that the index does not know, with its call's number for it.
pub struct Offer {
    pub number: u64,
    pub id: TxId,
    pub data: Bytes,
}

/// Where a transaction was delivered, with its call's number for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Located {
    pub position: Position,
    pub number: u64,
}

/// How a call is told of its transactions, a block at a time.
pub type Waiter = Arc<mpsc::UnboundedSender<Vec<Located>>>;

/// What a call waits for.
pub enum Await {
    Commit(Waiter),
    Sync(oneshot::Sender<()>),
}

/// What the sealer is given.
pub struct Submission {
    pub transactions: Vec<(TxId, Bytes)>,
    /// At least the [`charge`] of each.
    pub room: Room,
    pub on_sync: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
struct Pending {
    /// Each with its number for the transaction.
    waiters: Vec<(Waiter, u64)>,
    /// Pays for the waiters after the first, who added no transaction.
    room: Option<Room>,
}

impl Pending {
    fn add_waiter(&mut self, waiter: Waiter, number: u64) {
        if self.waiters.is_empty() {
            // Nearly all have just one, and a `Vec` would start with room for four.
            self.waiters.reserve_exact(1);
        }
        self.waiters.push((waiter, number));
    }

    fn pay_for_waiter(&mut self, room: &mut Room) {
        let Some(more) = room.split(OVERHEAD) else { return };
        match &mut self.room {
            Some(held) => held.merge(more),
            None => self.room = Some(more),
        }
    }
}

pub struct Intake {
    pending: Mutex<HashMap<TxId, Pending>>,
    backlog: Arc<Backlog>,
    application: Progress,
    /// No new transactions are taken, so that the pending ones can run out.
    draining: watch::Receiver<bool>,
    sealer: mpsc::UnboundedSender<Submission>,
}

impl Intake {
    pub fn new(
        backlog: Arc<Backlog>,
        application: Progress,
        draining: watch::Receiver<bool>,
        sealer: mpsc::UnboundedSender<Submission>,
    ) -> Self {
        Self { pending: Mutex::default(), backlog, application, draining, sealer }
    }

    /// Counts those of the `held` batches that were `me`'s own when the replica last stopped.
    pub fn restore(&self, store: &Store, held: &[HeldBatch], me: PublicKey) -> Result<()> {
        for HeldBatch { header, origin } in held {
            if header.author != me || *origin != Origin::Offered {
                continue;
            }
            let ids = store.summary(&header.digest())?.ids;
            self.backlog.restore(header.digest(), header.size as usize + OVERHEAD * ids.len());
            self.pending.lock().extend(ids.into_iter().map(|id| (id, Pending::default())));
        }
        Ok(())
    }

    pub fn pending(&self) -> usize {
        self.pending.lock().len()
    }

    pub fn is_pending(&self, id: &TxId) -> bool {
        self.pending.lock().contains_key(id)
    }

    pub fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    /// Takes `offers` if there is room now, and the application keeps up. Returns whether it did.
    pub fn try_admit(&self, offers: Vec<Offer>, wait: Await) -> bool {
        if self.application.lags() {
            return false;
        }
        let Some(room) = self.backlog.try_reserve(charge_of_all(&offers)) else { return false };
        self.take(offers, room, wait);
        true
    }

    /// Takes `offers` once there is room, and the application has caught up.
    pub async fn admit(&self, offers: Vec<Offer>, wait: Await) {
        self.application.catch_up().await;
        let room = self.backlog.reserve(charge_of_all(&offers)).await;
        self.take(offers, room, wait);
    }

    /// One that is delivered just now is sealed all the same, and is then settled as a repeat.
    fn take(&self, offers: Vec<Offer>, mut room: Room, wait: Await) {
        let (waiter, on_sync) = match wait {
            Await::Commit(waiter) => (Some(waiter), None),
            Await::Sync(on_sync) => (None, Some(on_sync)),
        };
        let mut transactions = Vec::with_capacity(offers.len());
        let mut needed = 0;
        let mut pending = self.pending.lock();
        if self.is_draining() {
            // Unanswered, so the client sends them elsewhere.
            return;
        }
        for Offer { number, id, data } in offers {
            let entry = pending.entry(id);
            let is_new = matches!(entry, Entry::Vacant(_));
            let entry = entry.or_default();
            if is_new {
                needed += charge(&data);
                transactions.push((id, data));
            }
            if let Some(waiter) = &waiter {
                if !is_new {
                    entry.pay_for_waiter(&mut room);
                }
                entry.add_waiter(waiter.clone(), number);
            }
        }
        if on_sync.is_some() {
            // A sync for nothing but repeats takes room too, or such calls could queue without end.
            needed = needed.max(OVERHEAD);
        }
        let room = room.split(needed).expect("there is room for every offer");
        // Under the lock, so that a sync asked for by a second caller comes after the first's batch.
        _ = self.sealer.send(Submission { transactions, room, on_sync });
    }

    /// Tells the waiters where their transactions are, and frees the room of our batches.
    pub fn settle(&self, block: &DeliveredBlock, index: &Index) -> Result<()> {
        let height = block.block.header.height;
        // By the waiter's address, so that each call gets one message for the block.
        let mut calls = HashMap::<_, (Waiter, Vec<Located>)>::default();
        for (at, id, Pending { waiters, .. }) in self.take_pending_in(block) {
            let position = match block.delivery.index_at(at) {
                Some(index) => Position { height, index },
                None => index.position(id)?.expect("a repeat is in the index"),
            };
            for (waiter, number) in waiters {
                let (_, located) =
                    calls.entry(Arc::as_ptr(&waiter)).or_insert((waiter, Vec::new()));
                located.push(Located { position, number });
            }
        }
        for (waiter, located) in calls.into_values() {
            _ = waiter.send(located);
        }
        self.backlog.release(&block.block.batches);
        Ok(())
    }

    /// Each with its position among all of the block's transactions.
    fn take_pending_in<'a>(&self, block: &'a DeliveredBlock) -> Vec<(u32, &'a TxId, Pending)> {
        let mut pending = self.pending.lock();
        let mut found = Vec::new();
        if pending.is_empty() {
            return found;
        }
        for (at, id) in (0..).zip(block.ids()) {
            if let Some(entry) = pending.remove(id) {
                found.push((at, id, entry));
            }
        }
        found
    }
}

fn charge_of_all(offers: &[Offer]) -> usize {
    offers.iter().map(|offer| charge(&offer.data)).sum()
}
