//! This replica's own transactions, from a client's call until their block is delivered.

use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use suprabft_chain::{
    BatchDigest, HashedBatch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_TRANSACTION_BYTES,
    Origin, Saved, TxId,
};
use suprabft_consensus::{
    Input, VotingState,
    supply::{MAX_OWN_BYTES, MIN_BATCH_CHARGE},
};
use suprabft_crypto::PublicKey;
use suprabft_storage::{DeliveredBlock, Index, Position, Result, Store};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    time::{Instant, sleep_until},
};

use crate::{setup::config::Config, shared::Shared};

/// What a transaction costs in memory besides its bytes.
const OVERHEAD: usize = 128;
/// A batch is sealed at once if it is the round's first. Later ones wait for the next round, this
/// size or this time.
const BATCH_BYTES: usize = 256 << 10;
const LINGER: Duration = Duration::from_millis(10);

/// Where some of one call's transactions were delivered, each with the call's number for it.
pub type Landed = Vec<(Position, u64)>;
pub type Inbox = Arc<mpsc::UnboundedSender<Landed>>;

pub struct Offer {
    pub number: u64,
    pub id: TxId,
    pub data: Bytes,
}

pub enum Await {
    Commit(Inbox),
    Sync(oneshot::Sender<()>),
}

pub struct Submission {
    transactions: Vec<(TxId, Bytes)>,
    room: OwnedSemaphorePermit,
    on_sync: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
struct Pending {
    waiters: Vec<(Inbox, u64)>,
    /// Pays for the waiters after the first, who added no transaction.
    room: Option<OwnedSemaphorePermit>,
}

pub struct Intake {
    room: Arc<Semaphore>,
    batch_slots: Arc<Semaphore>,
    pending: Mutex<HashMap<TxId, Pending>>,
    /// What each uncommitted batch of ours holds of the two limits above.
    batches: Mutex<HashMap<BatchDigest, Vec<OwnedSemaphorePermit>>>,
    /// When one of those last committed, or the first came after there were none.
    waiting_since: Mutex<Instant>,
    submissions: mpsc::UnboundedSender<Submission>,
    /// No new transactions are taken, so that the pending ones can run out.
    pub draining: AtomicBool,
    round_is_fresh: AtomicBool,
    round_began: Notify,
}

pub fn charge(data: &[u8]) -> usize {
    data.len() + OVERHEAD
}

impl Intake {
    /// Counts the batches that were waiting when the replica last stopped.
    pub fn new(
        config: &Config,
        store: &Store,
        saved: &Saved<VotingState>,
        me: PublicKey,
    ) -> Result<(Self, mpsc::UnboundedReceiver<Submission>)> {
        let (submissions, queue) = mpsc::unbounded_channel();
        let intake = Self {
            room: Arc::new(Semaphore::new(config.max_pool_bytes)),
            batch_slots: Arc::new(Semaphore::new(MAX_OWN_BYTES / MIN_BATCH_CHARGE)),
            pending: Mutex::default(),
            batches: Mutex::default(),
            waiting_since: Mutex::new(Instant::now()),
            submissions,
            draining: config.drain.into(),
            round_is_fresh: true.into(),
            round_began: Notify::new(),
        };
        for held in saved
            .batches
            .iter()
            .filter(|held| held.origin == Origin::Offered && held.header.author == me)
        {
            let digest = held.header.digest();
            let ids = store.summary(&digest)?.ids;
            let bytes = held.header.size as usize + OVERHEAD * ids.len();
            let room = intake.try_reserve(bytes.min(intake.free_bytes()));
            let slot = intake.batch_slots.clone().try_acquire_owned().ok();
            intake.batches.lock().insert(digest, room.into_iter().chain(slot).collect());
            intake.pending.lock().extend(ids.into_iter().map(|id| (id, Pending::default())));
        }
        Ok((intake, queue))
    }

    pub fn free_bytes(&self) -> usize {
        self.room.available_permits()
    }

    pub fn pending(&self) -> usize {
        self.pending.lock().len()
    }

    pub fn can_seal(&self) -> bool {
        self.batch_slots.available_permits() > 0
    }

    /// Waits until [`Self::can_seal`] has held.
    pub async fn until_can_seal(&self) {
        _ = self.batch_slots.acquire().await;
    }

    /// For how long there have been batches of ours, with none of them committing.
    pub fn waited(&self) -> Duration {
        let batches = self.batches.lock();
        if batches.is_empty() { Duration::ZERO } else { self.waiting_since.lock().elapsed() }
    }

    fn hold_batch(&self, digest: BatchDigest, held: Vec<OwnedSemaphorePermit>) {
        let mut batches = self.batches.lock();
        if batches.is_empty() {
            *self.waiting_since.lock() = Instant::now();
        }
        batches.insert(digest, held);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn is_pending(&self, id: &TxId) -> bool {
        self.pending.lock().contains_key(id)
    }

    pub fn try_reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.room.clone().try_acquire_many_owned(bytes as u32).ok()
    }

    pub async fn reserve(&self, bytes: usize) -> OwnedSemaphorePermit {
        self.room.clone().acquire_many_owned(bytes as u32).await.expect("it is never closed")
    }

    /// Takes transactions that the index does not know, with `room` for the [`charge`] of each.
    ///
    /// One that is delivered just now is sealed all the same, and is then settled as a repeat.
    pub fn admit(&self, offers: Vec<Offer>, mut room: OwnedSemaphorePermit, wait: Await) {
        let (inbox, on_sync) = match wait {
            Await::Commit(inbox) => (Some(inbox), None),
            Await::Sync(on_sync) => (None, Some(on_sync)),
        };
        let (mut transactions, mut needed) = (Vec::with_capacity(offers.len()), 0);
        let mut pending = self.pending.lock();
        if self.is_draining() {
            // Unanswered, so the client sends them elsewhere.
            return;
        }
        for Offer { number, id, data } in offers {
            let entry = match pending.entry(id) {
                Entry::Vacant(vacant) => {
                    needed += charge(&data);
                    transactions.push((id, data));
                    vacant.insert(Pending::default())
                }
                Entry::Occupied(occupied) => occupied.into_mut().charged(&mut room, &inbox),
            };
            if let Some(inbox) = &inbox {
                entry.waiters.reserve_exact(usize::from(entry.waiters.is_empty()));
                entry.waiters.push((inbox.clone(), number));
            }
        }
        // A sync for nothing but repeats takes room too, or such calls could queue without end.
        let needed = if on_sync.is_some() { needed.max(OVERHEAD) } else { needed };
        let room = room.split(needed).expect("the caller reserved enough");
        // Under the lock, so that a sync asked for by a second caller comes after the first's batch.
        _ = self.submissions.send(Submission { transactions, room, on_sync });
    }

    pub fn new_round(&self) {
        self.round_is_fresh.store(true, Relaxed);
        self.round_began.notify_waiters();
    }

    /// Tells the waiters where their transactions are, and frees the room of our batches.
    pub fn settle(&self, block: &DeliveredBlock, index: &Index) -> Result<()> {
        let height = block.block.header.height;
        let mut found = Vec::new();
        let mut pending = self.pending.lock();
        if !pending.is_empty() {
            let entries =
                (0..).zip(block.ids()).filter_map(|(at, id)| Some((at, id, pending.remove(id)?)));
            found.extend(entries);
        }
        drop(pending);

        let mut calls = HashMap::<usize, (Inbox, Landed)>::default();
        for (at, id, Pending { waiters, .. }) in found {
            let position = match block.delivery.index_at(at) {
                Some(index) => Position { height, index },
                None => index.position(id)?.expect("a repeat is in the index"),
            };
            for (inbox, number) in waiters {
                let call = calls.entry(Arc::as_ptr(&inbox).addr()).or_insert((inbox, Vec::new()));
                call.1.push((position, number));
            }
        }
        calls.into_values().for_each(|(inbox, landed)| _ = inbox.send(landed));
        let mut batches = self.batches.lock();
        for digest in &block.block.batches {
            if batches.remove(digest).is_some() {
                *self.waiting_since.lock() = Instant::now();
            }
        }
        Ok(())
    }
}

impl Pending {
    fn charged(&mut self, room: &mut OwnedSemaphorePermit, waiter: &Option<Inbox>) -> &mut Self {
        match (&mut self.room, waiter.as_ref().and_then(|_| room.split(OVERHEAD))) {
            (Some(held), Some(more)) => held.merge(more),
            (held @ None, more) => *held = more,
            (Some(_), None) => {}
        }
        self
    }
}

/// Seals submissions into batches, and hands those to the driver.
pub async fn seal(shared: Arc<Shared>, mut queue: mpsc::UnboundedReceiver<Submission>) {
    while let Some(first) = queue.recv().await {
        let Submission { mut transactions, mut room, on_sync } = first;
        let (mut on_sync, deadline) = (Vec::from_iter(on_sync), Instant::now() + LINGER);
        while room.num_permits() < BATCH_BYTES {
            let round_began = shared.intake.round_began.notified();
            let mut next = tokio::select! {
                biased;
                Some(next) = queue.recv() => next,
                () = std::future::ready(()), if shared.intake.round_is_fresh.load(Relaxed) => break,
                () = round_began => break,
                () = sleep_until(deadline) => break,
            };
            transactions.append(&mut next.transactions);
            room.merge(next.room);
            on_sync.extend(next.on_sync);
        }
        shared.intake.round_is_fresh.fetch_and(transactions.is_empty(), Relaxed);
        while !transactions.is_empty() {
            let rest = transactions.split_off(batch_length(&transactions));
            seal_one(&shared, std::mem::replace(&mut transactions, rest), &mut room).await;
        }
        if !on_sync.is_empty() {
            shared.driver.bulk(None, 0, on_sync).await;
        }
    }
}

/// How many of `transactions` go into the next batch. Charges overstate both limits of a batch.
fn batch_length(transactions: &[(TxId, Bytes)]) -> usize {
    const _: () = assert!(2 * BATCH_BYTES + MAX_TRANSACTION_BYTES + OVERHEAD <= MAX_BATCH_BYTES);
    const _: () = assert!(MAX_BATCH_BYTES / OVERHEAD <= MAX_BATCH_TRANSACTIONS);
    let mut bytes = 0;
    let is_full = |(_, data): &(_, Bytes)| {
        bytes += charge(data);
        bytes >= 2 * BATCH_BYTES
    };
    transactions.iter().position(is_full).map_or(transactions.len(), |last| last + 1)
}

async fn seal_one(
    shared: &Arc<Shared>,
    transactions: Vec<(TxId, Bytes)>,
    room: &mut OwnedSemaphorePermit,
) {
    let bytes = transactions.iter().map(|(_, data)| charge(data)).sum();
    let slot = shared.intake.batch_slots.clone().acquire_owned().await.ok();
    let seal = move |shared: &Shared| {
        let epoch = shared.verifier.read().epoch().clone();
        HashedBatch::seal(&*shared.signer, &epoch, shared.now().wall, &transactions)
    };
    let batch = shared.weighing(bytes, seal).await;
    let held = room.split(bytes).into_iter().chain(slot).collect();
    shared.intake.hold_batch(batch.digest(), held);
    shared.driver.bulk(Some(Input::Sealed(batch)), bytes, Vec::new()).await;
}
