//! This replica's own uncommitted batches, and the limits on their bytes and their number.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use suprabft_chain::{BatchDigest, MAX_TRANSACTION_BYTES};
use suprabft_consensus::mempool::{MAX_OWN_BYTES, MIN_BATCH_CHARGE};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

/// Peers charge a small batch more than its size, and these must fit their quota all the same.
const MAX_BATCHES: usize = MAX_OWN_BYTES / MIN_BATCH_CHARGE;

/// What heavier clients leave free for light ones.
const LIGHT_BYTES: usize = 256 << 10;
/// Heavy calls are refused once a stream has waited through the commits of so many batches, until
/// it has its permit.
const MOST_PASSED_OVER: usize = 4;
/// Capacity also comes free when no batch commits, as when a transaction expires.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Each leaves some of the pool to those before it, so that no stream can keep it full for the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Light,
    HeavyCall,
    Stream,
}

impl Priority {
    fn bytes_left_free(self) -> usize {
        match self {
            Self::Light => 0,
            Self::HeavyCall => LIGHT_BYTES,
            Self::Stream => 2 * LIGHT_BYTES + MAX_TRANSACTION_BYTES,
        }
    }
}

/// Bytes of `max_pool_bytes`. They are free again once it is dropped.
pub type Permit = OwnedSemaphorePermit;
/// The right to one more batch.
pub type Slot = OwnedSemaphorePermit;

/// What one batch holds of the two limits. One from before a restart may have found none free.
struct Held {
    _permit: Option<Permit>,
    _slot: Option<Slot>,
}

struct Waiting {
    batches: HashMap<BatchDigest, Held>,
    /// When one of them last committed, or the first came after there were none.
    since: Instant,
}

pub struct Backlog {
    max_bytes: usize,
    capacity: Arc<Semaphore>,
    slots: Arc<Semaphore>,
    waiting: Mutex<Waiting>,
    /// Streams wait here. At the semaphore, the first would collect all capacity as it came free.
    queue: tokio::sync::Mutex<()>,
    /// How many batches have committed since the first in that queue began to wait.
    passed_over: AtomicUsize,
    released: Notify,
}

impl Backlog {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            max_bytes,
            capacity: Arc::new(Semaphore::new(max_bytes)),
            slots: Arc::new(Semaphore::new(MAX_BATCHES)),
            waiting: Mutex::new(Waiting { batches: HashMap::default(), since: Instant::now() }),
            queue: tokio::sync::Mutex::default(),
            passed_over: AtomicUsize::new(0),
            released: Notify::new(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.max_bytes - self.capacity.available_permits()
    }

    /// For how long there have been batches, with none of them committing.
    pub fn waited(&self) -> Duration {
        let waiting = self.waiting.lock();
        if waiting.batches.is_empty() { Duration::ZERO } else { waiting.since.elapsed() }
    }

    /// `None` also if no further batch could be sealed.
    pub fn try_reserve(&self, bytes: usize, priority: Priority) -> Option<Permit> {
        if priority == Priority::HeavyCall && self.is_stream_starved() {
            return None;
        }
        let needed = bytes + priority.bytes_left_free();
        if self.slots.available_permits() == 0 || self.capacity.available_permits() < needed {
            return None;
        }
        self.capacity.clone().try_acquire_many_owned(bytes as u32).ok()
    }

    fn is_stream_starved(&self) -> bool {
        self.passed_over.load(Relaxed) >= MOST_PASSED_OVER && self.queue.try_lock().is_err()
    }

    /// Waits until a stream may have that capacity, and a further batch could be sealed.
    pub async fn reserve(&self, bytes: usize) -> Permit {
        let _first_in_queue = self.queue.lock().await;
        self.passed_over.store(0, Relaxed);
        loop {
            if let Some(permit) = self.try_reserve(bytes, Priority::Stream) {
                return permit;
            }
            _ = timeout(RECHECK_INTERVAL, self.released.notified()).await;
        }
    }

    pub async fn take_slot(&self) -> Slot {
        self.slots.clone().acquire_owned().await.expect("it is never closed")
    }

    pub fn add(&self, batch: BatchDigest, permit: Permit, slot: Slot) {
        self.hold(batch, Held { _permit: Some(permit), _slot: Some(slot) });
    }

    /// Counts a batch that was waiting when the replica last stopped, as far as the limits go.
    pub fn restore(&self, batch: BatchDigest, bytes: usize) {
        let bytes = bytes.min(self.capacity.available_permits());
        let permit = self.capacity.clone().try_acquire_many_owned(bytes as u32).ok();
        let slot = self.slots.clone().try_acquire_owned().ok();
        self.hold(batch, Held { _permit: permit, _slot: slot });
    }

    fn hold(&self, batch: BatchDigest, held: Held) {
        let mut waiting = self.waiting.lock();
        if waiting.batches.is_empty() {
            waiting.since = Instant::now();
        }
        waiting.batches.insert(batch, held);
    }

    /// Frees the capacity of those of `committed` that are ours.
    pub fn release(&self, committed: &[BatchDigest]) {
        let mut waiting = self.waiting.lock();
        for batch in committed {
            if waiting.batches.remove(batch).is_some() {
                waiting.since = Instant::now();
                self.passed_over.fetch_add(1, Relaxed);
                self.released.notify_one();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::future::poll_immediate;
    use suprabft_chain::BatchDigest;

    use super::{Backlog, Priority};

    #[tokio::test]
    async fn a_stream_gets_capacity_although_heavy_calls_ask_for_all_that_comes_free() {
        let backlog = Backlog::new(8 << 20);
        let mut batches = 0..u8::MAX;
        let mut fill_with_calls = async || {
            while let Some(permit) = backlog.try_reserve(1 << 20, Priority::HeavyCall) {
                let digest = BatchDigest([batches.next().unwrap(); 32]);
                backlog.add(digest, permit, backlog.take_slot().await);
            }
        };
        fill_with_calls().await;
        let mut stream = pin!(backlog.reserve(1 << 20));
        let mut commits = 0;
        while poll_immediate(&mut stream).await.is_none() {
            fill_with_calls().await;
            backlog.release(&[BatchDigest([commits; 32])]);
            commits += 1;
            assert!(commits < 20, "the stream starves");
        }
    }
}
