//! The two clocks that the protocol is given.

use std::time::{Duration, SystemTime};

use suprabft_chain::Timestamp;
use suprabft_consensus::Now;
use tokio::time::Instant;

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: Instant::now() }
    }

    pub fn now(&self) -> Now {
        Now { elapsed: self.started.elapsed(), wall: wall_clock() }
    }

    /// The moment at which [`Now::elapsed`] is `elapsed`.
    pub fn instant(&self, elapsed: Duration) -> Instant {
        self.started + elapsed
    }
}

pub fn wall_clock() -> Timestamp {
    Timestamp(0).after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO))
}
