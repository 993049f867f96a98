//! How far the application has got, and whether that is too far behind the chain.

use std::{collections::VecDeque, sync::Arc};

use suprabft_chain::Height;
use tokio::sync::watch;

use crate::{chain::Chain, runtime::height::HeightWatch};

/// A stream also waits while the application trails by so many bytes for each block that it may.
/// The chain would otherwise take the processor from it, and run on until its batches must be read
/// back from the disk.
const BYTES_PER_BLOCK: u64 = 16 << 10;

#[derive(Clone)]
pub struct Progress {
    pub executed: HeightWatch,
    pub chain: Arc<Chain>,
    /// In blocks.
    pub max_lag: u64,
    /// The height from which the [`Trail`] is within its bytes.
    pub trail_start: HeightWatch,
}

impl Progress {
    /// While this holds, the replica takes no transactions. It still votes.
    pub fn lags(&self) -> bool {
        self.executed.get() < self.least_height()
    }

    pub async fn catch_up(&self) {
        self.executed.reach(self.least_height().max(self.trail_start.get())).await;
    }

    fn least_height(&self) -> Height {
        self.chain.height().minus(self.max_lag)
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
    pub fn new(executed: HeightWatch, max_lag: u64) -> (Self, HeightWatch) {
        let (start, watch) = HeightWatch::channel(Height(0));
        let max_bytes = max_lag.saturating_mul(BYTES_PER_BLOCK);
        (Self { executed, max_bytes, blocks: VecDeque::new(), bytes: 0, start }, watch)
    }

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
    use suprabft_chain::Height;

    use super::{BYTES_PER_BLOCK, Trail};
    use crate::runtime::height::HeightWatch;

    #[test]
    fn a_stream_waits_only_for_the_blocks_that_are_too_many_bytes_behind() {
        let (execute, executed) = HeightWatch::channel(Height(0));
        let (mut trail, start) = Trail::new(executed, 10);
        let mut add = |height, blocks| {
            trail.add(Height(height), blocks * BYTES_PER_BLOCK);
            start.get().0
        };
        assert_eq!([add(1, 4), add(2, 6), add(3, 0), add(4, 1), add(5, 9)], [0, 0, 0, 1, 2]);
        execute.send_replace(Height(5));
        assert_eq!([add(6, 10), add(7, 11)], [2, 7]);
    }
}
