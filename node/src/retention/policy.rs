//! What each kind of `retain` means for the prune height, and for the size of files.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use suprabft_chain::{Archive, Height};
use suprabft_storage::{Result, Results, SegmentLimits, Store};

use crate::{runtime::clock::wall_clock, setup::amounts::Retain};

/// The prune height moves in steps of about one part in so many of what is retained.
const STEPS: u32 = 32;
/// A segment holds at most about one part in so many.
const SEGMENTS: u32 = 16;
const SHORTEST_STEP: Duration = Duration::from_secs(1);
const SMALLEST_FILE_BYTES: u64 = 256 << 10;
const LARGEST_LOG_BYTES: u64 = 4 << 20;
/// An idle chain's last block is up to about this old.
const IDLE_ALLOWANCE: Duration = Duration::from_secs(15);
/// One step weighs at most this many blocks.
const BLOCKS_PER_STEP: u64 = 65_536;

pub struct RetentionPolicy {
    store: Arc<Store>,
    results: Arc<Results>,
    /// How high the chain was at each step, for as long as that matters.
    heights: VecDeque<(Instant, Height)>,
}

impl RetentionPolicy {
    pub fn new(store: Arc<Store>, results: Arc<Results>) -> Self {
        Self { store, results, heights: VecDeque::new() }
    }

    /// The one that `retain` calls for, if it is time to move it. The block at `latest` stays.
    pub fn wanted(&mut self, retain: Retain, latest: Height) -> Result<Option<Height>> {
        let first = self.store.earliest().max(Height(1));
        if first >= latest {
            return Ok(None);
        }
        match retain {
            Retain::All => Ok(None),
            Retain::Bytes(bytes) => self.by_size(bytes, first, latest),
            Retain::Time(time) => match self.height_before(time, latest) {
                Some(height) => Ok(Some(height.next().min(latest))),
                None => self.by_block_time(time, first, latest),
            },
        }
    }

    /// How high the chain was that `time` ago, if this process was there to see. Block times would
    /// mislead once clocks have jumped.
    fn height_before(&mut self, time: Duration, latest: Height) -> Option<Height> {
        if self.heights.back().is_none_or(|(at, _)| at.elapsed() >= step(time)) {
            self.heights.push_back((Instant::now(), latest));
        }
        while self.heights.get(1).is_some_and(|(at, _)| at.elapsed() >= time) {
            self.heights.pop_front();
        }
        let (at, height) = self.heights.front()?;
        (at.elapsed() >= time).then_some(*height)
    }

    fn by_block_time(
        &self,
        time: Duration,
        first: Height,
        latest: Height,
    ) -> Result<Option<Height>> {
        let time_of = |height| self.store.block_at(height).map(|it| it.block.header.time);
        // Neither a clock that is far ahead, nor a chain that is, must prune all.
        let until = wall_clock().min(time_of(latest)?.after(IDLE_ALLOWANCE)).before(time);
        if time_of(first)?.after(step(time)) > until {
            return Ok(None);
        }
        self.store.first_height_after(until, latest).map(Some)
    }

    fn by_size(&self, bytes: u64, first: Height, latest: Height) -> Result<Option<Height>> {
        let Self { store, results, .. } = self;
        let used = store.bytes_on_disk() + results.bytes_in_use();
        if used <= bytes {
            return Ok(None);
        }
        // Most of the oldest segment may be pruned already. Counting it again would prune too much.
        let beyond_oldest = (used - bytes).saturating_sub(store.bytes_of_oldest_segment()?);
        let mut excess = beyond_oldest + bytes / u64::from(STEPS);
        let mut prune_height = first;
        while excess > 0 && prune_height < latest.min(first.plus(BLOCKS_PER_STEP)) {
            let freed =
                store.bytes_of_block(prune_height)? + results.bytes_of_block(prune_height)?;
            excess = excess.saturating_sub(freed);
            prune_height = prune_height.next();
        }
        Ok(Some(prune_height))
    }
}

fn step(retained: Duration) -> Duration {
    SHORTEST_STEP.max(retained / STEPS)
}

pub fn segment_limits(retain: Retain) -> SegmentLimits {
    let usual = SegmentLimits::default();
    match retain {
        Retain::All => usual,
        Retain::Time(time) => SegmentLimits { age: SHORTEST_STEP.max(time / SEGMENTS), ..usual },
        Retain::Bytes(bytes) => SegmentLimits { bytes: file_bytes(bytes, usual.bytes), ..usual },
    }
}

/// The size at which a local cluster's log is rotated.
pub fn log_limit(retain: Retain) -> Option<u64> {
    match retain {
        Retain::All => None,
        Retain::Time(_) => Some(LARGEST_LOG_BYTES),
        Retain::Bytes(bytes) => Some(file_bytes(bytes, LARGEST_LOG_BYTES)),
    }
}

fn file_bytes(retained: u64, largest: u64) -> u64 {
    (retained / u64::from(SEGMENTS)).clamp(SMALLEST_FILE_BYTES, largest)
}
