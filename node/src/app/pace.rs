//! How long delivered blocks wait for the application, and holding submissions to its pace.
//!
//! Ordering is usually faster than execution. Left to run on, it would put minutes of work between
//! any new transaction and its outcome.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_chain::Height;
use tokio::time::Instant;

use crate::runtime::height::HeightWatch;

/// Enough to keep the application busy while it syncs, and while more is ordered.
const TOLERATED_LAG: Duration = Duration::from_millis(200);
/// Blocks that are delivered within this time share an entry.
const RESOLUTION: Duration = Duration::from_millis(10);
/// Behind a stuck application, all later blocks share the last entry.
const MAX_ENTRIES: usize = 4096;

#[derive(Clone)]
pub struct Pace {
    executed: HeightWatch,
    /// Runs of blocks that may not be executed yet: the last height of each, and when its first
    /// block was delivered.
    waiting: Arc<Mutex<VecDeque<(Height, Instant)>>>,
}

impl Pace {
    pub fn new(executed: HeightWatch, delivered: Height) -> Self {
        let waiting = VecDeque::from([(delivered, Instant::now())]);
        Self { executed, waiting: Arc::new(Mutex::new(waiting)) }
    }

    pub fn note_delivered(&self, height: Height, now: Instant) {
        let executed = self.executed.get();
        let mut waiting = self.waiting.lock();
        while waiting.pop_front_if(|(last, _)| *last <= executed).is_some() {}
        let is_full = waiting.len() == MAX_ENTRIES;
        match waiting.back_mut() {
            Some((last, since)) if is_full || now - *since < RESOLUTION => *last = height,
            _ => waiting.push_back((height, now)),
        }
    }

    /// For how long the oldest block that is not yet executed has waited.
    pub fn lag(&self) -> Duration {
        let executed = self.executed.get();
        let waiting = self.waiting.lock();
        let oldest = waiting.get(waiting.partition_point(|(last, _)| *last <= executed));
        oldest.map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }

    /// Waits until the application has caught up, or has at least executed `height`.
    pub async fn keep(&self, height: Height) {
        loop {
            let executed = self.executed.get();
            if executed >= height || self.lag() <= TOLERATED_LAG {
                return;
            }
            self.executed.reach(executed.next()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;
    use suprabft_chain::Height;
    use tokio::time::Instant;

    use super::Pace;
    use crate::runtime::height::HeightWatch;

    #[test]
    fn a_caller_waits_while_old_blocks_wait_unless_its_own_are_executed() {
        let (execute, executed) = HeightWatch::channel(Height(0));
        let pace = Pace::new(executed, Height(0));
        pace.note_delivered(Height(1), Instant::now() - Duration::from_secs(2));
        pace.note_delivered(Height(2), Instant::now() - Duration::from_secs(1));
        let waits = |height| pace.keep(Height(height)).now_or_never().is_none();
        let seen = [0, 1, 2].map(|height| {
            execute.send_replace(Height(height));
            (pace.lag().as_secs(), waits(1), waits(9))
        });
        assert_eq!(seen, [(2, true, true), (1, false, true), (0, false, false)]);
    }
}
