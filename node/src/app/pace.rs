//! Holding streams to the pace of the application.
//!
//! The chain would otherwise take the processor from it, and run on until its batches must be read
//! back from the disk.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_chain::Height;
use tokio::{sync::watch, time::timeout};

use crate::runtime::height::HeightWatch;

/// The application may trail by so many bytes for each block that it may trail by.
const BYTES_PER_BLOCK: u64 = 16 << 10;
/// One that takes longer over a block sets no pace. The limit in blocks then stops the streams, and
/// has the replica say why.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Pace {
    executed: HeightWatch,
    /// The height from which the [`Trail`] is within its bytes.
    trail_start: HeightWatch,
    stuck_at: Arc<Mutex<Option<Height>>>,
}

impl Pace {
    pub fn new(executed: HeightWatch, max_lag: u64) -> (Self, Trail) {
        let (start, trail_start) = HeightWatch::channel(Height(0));
        let trail = Trail {
            executed: executed.clone(),
            max_bytes: max_lag.saturating_mul(BYTES_PER_BLOCK),
            blocks: VecDeque::new(),
            bytes: 0,
            start,
        };
        (Self { executed, trail_start, stuck_at: Arc::default() }, trail)
    }

    /// Waits until the application has executed what is now too far behind, or is stuck.
    pub async fn keep(&self) {
        let start = self.trail_start.get();
        loop {
            let executed = self.executed.get();
            if executed >= start || *self.stuck_at.lock() == Some(executed) {
                return;
            }
            if timeout(PATIENCE, self.executed.reach(executed.next())).await.is_err() {
                *self.stuck_at.lock() = Some(executed);
            }
        }
    }
}

/// The blocks with transactions that have been delivered and not executed, as far as they fit.
pub struct Trail {
    executed: HeightWatch,
    max_bytes: u64,
    blocks: VecDeque<(Height, u64)>,
    bytes: u64,
    start: watch::Sender<Height>,
}

impl Trail {
    pub fn add(&mut self, height: Height, bytes: u64) {
        if bytes == 0 {
            return;
        }
        self.blocks.push_back((height, bytes));
        self.bytes += bytes;
        let executed = self.executed.get();
        while let Some((oldest, bytes)) =
            self.blocks.pop_front_if(|(it, _)| *it <= executed || self.bytes > self.max_bytes)
        {
            self.bytes -= bytes;
            if oldest > executed {
                self.start.send_replace(oldest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use suprabft_chain::Height;

    use super::{BYTES_PER_BLOCK, Pace};
    use crate::runtime::height::HeightWatch;

    #[test]
    fn a_stream_waits_only_for_the_blocks_that_are_too_many_bytes_behind() {
        let (execute, executed) = HeightWatch::channel(Height(0));
        let (pace, mut trail) = Pace::new(executed, 10);
        let mut add = |height, blocks| {
            trail.add(Height(height), blocks * BYTES_PER_BLOCK);
            pace.trail_start.get().0
        };
        assert_eq!([add(1, 4), add(2, 6), add(3, 0), add(4, 1), add(5, 9)], [0, 0, 0, 1, 2]);
        execute.send_replace(Height(5));
        assert_eq!([add(6, 10), add(7, 11)], [2, 7]);
    }

    #[tokio::test]
    async fn an_application_sets_the_pace_except_while_it_is_stuck() {
        let (execute, executed) = HeightWatch::channel(Height(0));
        let (pace, mut trail) = Pace::new(executed, 1);
        trail.add(Height(2), 2 * BYTES_PER_BLOCK);
        let waits = || pace.keep().now_or_never().is_none();
        assert!(waits());
        pace.keep().await;
        assert!(!waits());
        execute.send_replace(Height(1));
        assert!(waits());
        execute.send_replace(Height(2));
        assert!(!waits());
    }
}
