//! This replica's own transactions, from a client's call until their block is delivered.

use std::{collections::hash_map::Entry, sync::Arc};

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use hashlink::LruCache;
use parking_lot::Mutex;
use suprabft_chain::{HeldBatch, Origin, ReplayRule, Timestamp, TxId};
use suprabft_consensus::mempool::TRANSACTION_CHARGE;
use suprabft_crypto::PublicKey;
use suprabft_storage::{DeliveredBlock, Index, Position, Result, Store};
use tokio::sync::{mpsc, oneshot, watch};

use super::backlog::{Backlog, Permit, Priority};
use crate::{error::Unavailable, runtime::clock::wall_clock, setup::space::Space};

/// What a transaction costs in memory besides its bytes. Peers charge it to our quota too.
pub const OVERHEAD: usize = TRANSACTION_CHARGE;
const REMEMBERED_EXPIRIES: usize = 1 << 17;

pub fn charge(data: &[u8]) -> usize {
    data.len() + OVERHEAD
}

/// Moves `transactions` into one buffer of their own. As slices, they would keep in memory all that
/// they came with.
fn copy_together<'a>(transactions: impl Iterator<Item = &'a mut Bytes>) {
    let transactions = Vec::from_iter(transactions);
    let mut buffer = BytesMut::with_capacity(transactions.iter().map(|data| data.len()).sum());
    for data in transactions {
        buffer.extend_from_slice(data);
        *data = buffer.split().freeze();
    }
}

/// A transaction that the index does not know, with its call's number for it.
pub struct Offer {
    pub number: u64,
    pub id: TxId,
    pub data: Bytes,
    /// Under a replay window, when it was looked up. Its batch must not be dated later.
    pub date: Option<Timestamp>,
}

/// Where a transaction was delivered, with its call's number for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Located {
    pub position: Position,
    pub number: u64,
    /// What was delivered there is an earlier submission of the same bytes.
    pub is_repeat: bool,
}

pub enum Notice {
    /// Those of a call's transactions that one block has settled.
    Delivered(Vec<Located>),
    /// One of them has been given up, after half the replay window.
    Expired,
}

pub type Waiter = Arc<mpsc::UnboundedSender<Notice>>;

/// What a call waits for.
pub enum Await {
    Commit(Waiter),
    Sync(oneshot::Sender<()>),
}

/// What the batcher is given.
pub struct Submission {
    pub transactions: Vec<(TxId, Bytes)>,
    /// At least the [`charge`] of each.
    pub permit: Permit,
    pub on_sync: Option<oneshot::Sender<()>>,
    pub date: Option<Timestamp>,
}

#[derive(Default)]
struct Pending {
    /// With its number for the transaction. Nearly all have just this one.
    first: Option<(Waiter, u64)>,
    later: Option<Box<LaterWaiters>>,
    since: Timestamp,
}

#[derive(Default)]
struct LaterWaiters {
    waiters: Vec<(Waiter, u64)>,
    /// Pays for them, since they added no transaction.
    permit: Option<Permit>,
}

impl Pending {
    fn add_later_waiter(&mut self, waiter: Waiter, number: u64, permit: &mut Permit) {
        let later = self.later.get_or_insert_default();
        later.waiters.push((waiter, number));
        let Some(more) = permit.split(OVERHEAD) else { return };
        match &mut later.permit {
            Some(held) => held.merge(more),
            None => later.permit = Some(more),
        }
    }

    fn into_waiters(self) -> impl Iterator<Item = (Waiter, u64)> {
        self.first.into_iter().chain(self.later.into_iter().flat_map(|later| later.waiters))
    }
}

pub struct PendingSet {
    pending: Mutex<HashMap<TxId, Pending>>,
    /// The latest that were given up, so that a client who asks can be told.
    expired: Mutex<LruCache<TxId, ()>>,
    me: PublicKey,
    backlog: Arc<Backlog>,
    space: watch::Receiver<Space>,
    /// No new transactions are taken, so that the pending ones can run out.
    draining: watch::Receiver<bool>,
    batcher: mpsc::UnboundedSender<Submission>,
}

impl PendingSet {
    pub fn new(
        me: PublicKey,
        backlog: Arc<Backlog>,
        space: watch::Receiver<Space>,
        draining: watch::Receiver<bool>,
        batcher: mpsc::UnboundedSender<Submission>,
    ) -> Self {
        let (pending, expired) = (Mutex::default(), LruCache::new(REMEMBERED_EXPIRIES).into());
        Self { pending, expired, me, backlog, space, draining, batcher }
    }

    /// Counts those of the `held` batches that were our own when the replica last stopped.
    pub fn restore(&self, store: &Store, held: &[HeldBatch]) -> Result<()> {
        for HeldBatch { header, origin } in held {
            if header.author != self.me || *origin != Origin::Offered {
                continue;
            }
            let ids = store.summary(&header.digest())?.ids;
            self.backlog.restore(header.digest(), header.size as usize + OVERHEAD * ids.len());
            let pending = || Pending { since: header.time, ..Pending::default() };
            self.pending.lock().extend(ids.into_iter().map(|id| (id, pending())));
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

    /// Only the latest are remembered.
    pub fn has_expired(&self, id: &TxId) -> bool {
        self.expired.lock().contains_key(id)
    }

    /// Fails if it takes no new transactions for now.
    pub fn require_open(&self) -> std::result::Result<(), Unavailable> {
        if self.is_draining() {
            Err(Unavailable::Draining)
        } else if self.space.borrow().is_nearly_full() {
            Err(Unavailable::DiskFull)
        } else {
            Ok(())
        }
    }

    /// Takes `offers` if there is capacity now. Returns whether it did.
    pub fn try_admit(&self, offers: Vec<Offer>, wait: Await, priority: Priority) -> bool {
        let Some(permit) = self.backlog.try_reserve(charge_of_all(&offers), priority) else {
            return false;
        };
        self.take(offers, permit, wait);
        true
    }

    /// Takes a stream's `offers` once there is capacity.
    pub async fn admit(&self, offers: Vec<Offer>, wait: Await) {
        let permit = self.backlog.reserve(charge_of_all(&offers)).await;
        self.take(offers, permit, wait);
    }

    /// One that is delivered just now is sealed all the same, and is then settled as a repeat.
    fn take(&self, offers: Vec<Offer>, mut permit: Permit, wait: Await) {
        let (waiter, on_sync) = match wait {
            Await::Commit(waiter) => (Some(waiter), None),
            Await::Sync(on_sync) => (None, Some(on_sync)),
        };
        let mut transactions = Vec::with_capacity(offers.len());
        let mut needed = 0;
        let date = offers.first().and_then(|offer| offer.date);
        let since = date.unwrap_or_else(wall_clock);
        let mut pending = self.pending.lock();
        if self.is_draining() {
            // Unanswered, so the client sends them elsewhere.
            return;
        }
        for Offer { number, id, data, .. } in offers {
            match (pending.entry(id), waiter.clone()) {
                (Entry::Vacant(entry), waiter) => {
                    let first = waiter.map(|waiter| (waiter, number));
                    entry.insert(Pending { first, later: None, since });
                    needed += charge(&data);
                    transactions.push((id, data));
                }
                (Entry::Occupied(mut entry), Some(waiter)) => {
                    entry.get_mut().add_later_waiter(waiter, number, &mut permit);
                }
                (Entry::Occupied(_), None) => {}
            }
        }
        copy_together(transactions.iter_mut().map(|(_, data)| data));
        if on_sync.is_some() {
            // A sync for nothing but repeats takes capacity too, or such calls could queue without end.
            needed = needed.max(OVERHEAD);
        }
        let permit = permit.split(needed).expect("the permit covers every offer");
        // Under the lock, so that a sync asked for by a second caller comes after the first's batch.
        _ = self.batcher.send(Submission { transactions, permit, on_sync, date });
    }

    /// Tells the waiters where their transactions are, and frees the capacity of our batches.
    pub fn settle(&self, block: &DeliveredBlock, index: &Index) -> Result<()> {
        let height = block.block.header.height;
        // By the waiter's address, so that each call gets one message for the block.
        let mut calls = HashMap::<_, (Waiter, Vec<Located>)>::default();
        for (at, id, pending) in self.take_pending_in(block, &index.rule()) {
            let position = match block.delivery.index_at(at) {
                Some(index) => Some(Position { height, index }),
                None => index.position(id)?,
            };
            let Some(position) = position else {
                self.expire(*id, pending);
                continue;
            };
            for (waiter, number) in pending.into_waiters() {
                let (_, located) =
                    calls.entry(Arc::as_ptr(&waiter)).or_insert((waiter, Vec::new()));
                let is_twice_in_call = located.last().is_some_and(|it| it.position == position);
                let is_repeat = is_twice_in_call || position.height < height;
                located.push(Located { position, number, is_repeat });
            }
        }
        for (waiter, located) in calls.into_values() {
            _ = waiter.send(Notice::Delivered(located));
        }
        self.backlog.release(&block.block.batches);
        Ok(())
    }

    /// Each with its position among all of the block's transactions. Another author's batch that has
    /// expired says nothing of ours.
    fn take_pending_in<'a>(
        &self,
        block: &'a DeliveredBlock,
        rule: &ReplayRule,
    ) -> Vec<(u32, &'a TxId, Pending)> {
        let mut pending = self.pending.lock();
        let mut found = Vec::new();
        if pending.is_empty() {
            return found;
        }
        let mut start = 0;
        for batch in &block.batches {
            if batch.header.author == self.me || !batch.header.has_expired(rule) {
                for (at, id) in (start..).zip(&batch.ids) {
                    found.extend(pending.remove(id).map(|entry| (at, id, entry)));
                }
            }
            start += batch.ids.len() as u32;
        }
        found
    }

    /// Gives up what has been pending since `time` or longer. Its batches still take their permit until
    /// they commit, and then deliver nothing.
    pub fn expire_until(&self, time: Timestamp) {
        let overdue = Vec::from_iter(self.pending.lock().extract_if(|_, it| it.since <= time));
        for (id, pending) in overdue {
            self.expire(id, pending);
        }
    }

    fn expire(&self, id: TxId, pending: Pending) {
        self.expired.lock().insert(id, ());
        for (waiter, _) in pending.into_waiters() {
            _ = waiter.send(Notice::Expired);
        }
    }
}

fn charge_of_all(offers: &[Offer]) -> usize {
    offers.iter().map(|offer| charge(&offer.data)).sum()
}
