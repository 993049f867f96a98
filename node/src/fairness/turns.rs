//! Sharing the time for reads among connections.
//!
//! A connection has only a few reads of each kind under way, so it cannot queue ahead of others. While
//! a light client is active, it also rests after each costly read. The rests are so long that all
//! heavy readers together use an eighth of the cores.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep_until},
};

use super::contention::Contention;

const READS_AT_ONCE: usize = 2;
const SHARE_OF_CORES: f64 = 1.0 / 8.0;
/// What a read costs besides the time of its thread: the call, and encoding and sending the answer.
const CALL_COST: Duration = Duration::from_micros(50);
const NANOS_PER_BYTE: u64 = 2;
/// A read up to this cost is free, unless its connection had others waiting.
const CHEAP: Duration = Duration::from_millis(1);
/// A shorter rest is put off until it has added up, since timers are no finer.
const SHORTEST_REST: Duration = Duration::from_millis(1);
/// A longer one would make a client take the replica for dead.
const LONGEST_REST: Duration = Duration::from_secs(1);

/// Each kind has its own turns, so that one that hangs or floods does not hold up the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadKind {
    Lookup,
    /// One part of a stream. None is free, since the next follows at once.
    Stream,
    Query,
    Status,
}

/// One for each [`ReadKind`].
#[derive(Default)]
pub(super) struct Lanes([Lane; 4]);

struct Lane {
    turns: Semaphore,
    rests_until: Mutex<Instant>,
}

impl Default for Lane {
    fn default() -> Self {
        Self { turns: Semaphore::new(READS_AT_ONCE), rests_until: Mutex::new(Instant::now()) }
    }
}

/// What all connections' reads have in common.
pub struct Readers {
    contention: Arc<Contention>,
    /// How many cores heavy readers may use.
    cores: f64,
    resting: AtomicU32,
}

impl Readers {
    pub fn new(contention: Arc<Contention>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
        Self { contention, cores: SHARE_OF_CORES * cores, resting: AtomicU32::new(0) }
    }
}

/// Counts among the resting readers for as long as it lasts.
struct Resting<'a>(&'a AtomicU32);

impl<'a> Resting<'a> {
    fn begin(count: &'a AtomicU32) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Resting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Lanes {
    /// Waits until the connection may do another read of that kind.
    pub async fn turn<'a>(&'a self, readers: &'a Readers, kind: ReadKind) -> Turn<'a> {
        let lane = &self.0[kind as usize];
        let has_queued = lane.turns.available_permits() == 0;
        let permit = lane.turns.acquire().await.expect("it is never closed");
        let until = *lane.rests_until.lock();
        if until > Instant::now() + SHORTEST_REST {
            let _resting = Resting::begin(&readers.resting);
            sleep_until(until).await;
        }
        Turn {
            readers,
            lane,
            may_be_free: !has_queued && kind != ReadKind::Stream,
            _permit: permit,
        }
    }
}

pub struct Turn<'a> {
    readers: &'a Readers,
    lane: &'a Lane,
    may_be_free: bool,
    _permit: SemaphorePermit<'a>,
}

impl Turn<'_> {
    /// Ends a read that has used so much CPU time, and whose answer has so many bytes.
    pub fn finish(self, cpu: Duration, bytes: usize) {
        let Self { readers, lane, .. } = self;
        let cost = cpu + CALL_COST + Duration::from_nanos(NANOS_PER_BYTE * bytes as u64);
        let is_free = self.may_be_free && cost <= CHEAP;
        let now = Instant::now();
        if is_free || !readers.contention.must_yield(now) {
            return;
        }
        let sharers = f64::from(readers.resting.load(Relaxed) + 1);
        let rest = cost.mul_f64(sharers / readers.cores);
        let mut until = lane.rests_until.lock();
        *until = ((*until).max(now - cpu) + rest).min(now + LONGEST_REST);
    }
}
