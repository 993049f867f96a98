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
use rustix::time::{ClockId, clock_gettime};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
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
pub(super) struct Lanes([Arc<Lane>; 4]);

struct Lane {
    turns: Arc<Semaphore>,
    rests_until: Mutex<Instant>,
}

impl Default for Lane {
    fn default() -> Self {
        let turns = Arc::new(Semaphore::new(READS_AT_ONCE));
        Self { turns, rests_until: Mutex::new(Instant::now()) }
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

/// One connection's reads of one kind.
#[derive(Clone)]
pub struct Meter {
    readers: Arc<Readers>,
    lane: Arc<Lane>,
    kind: ReadKind,
}

impl Meter {
    pub(super) fn new(readers: Arc<Readers>, lanes: &Lanes, kind: ReadKind) -> Self {
        Self { readers, lane: lanes.0[kind as usize].clone(), kind }
    }

    /// Waits until the connection may read again.
    pub async fn turn(&self) -> Turn {
        let has_queued = self.lane.turns.available_permits() == 0;
        let permit = self.lane.turns.clone().acquire_owned().await.expect("it is never closed");
        let until = *self.lane.rests_until.lock();
        if until > Instant::now() + SHORTEST_REST {
            let _resting = Resting::begin(&self.readers.resting);
            sleep_until(until).await;
        }
        Turn { meter: self.clone(), has_queued, _permit: permit }
    }
}

pub struct Turn {
    meter: Meter,
    has_queued: bool,
    _permit: OwnedSemaphorePermit,
}

impl Turn {
    /// Ends a read that has used so much CPU time, and whose answer has so many bytes.
    pub fn finish(self, cpu: Duration, bytes: usize) {
        let Meter { readers, lane, kind } = &self.meter;
        let cost = cpu + CALL_COST + Duration::from_nanos(NANOS_PER_BYTE * bytes as u64);
        let is_free = cost <= CHEAP && !self.has_queued && *kind != ReadKind::Stream;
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

/// Runs `work`, and says how much CPU time it used. The clock would count waiting for a core too.
pub fn cpu_time<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let before = used();
    let result = work();
    (result, used().saturating_sub(before))
}
