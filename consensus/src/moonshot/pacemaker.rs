//! The round timer: when to stop resting, when to time out, and how far to back off.

use std::time::Duration;

use crate::types::Timestamp;

/// Both of the driver's clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Monotonic, from any origin. All timers use it.
    pub elapsed: Duration,
    pub wall: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// T, from which the other intervals derive.
    pub round_timeout: Duration,
    pub max_round_timeout: Duration,
    pub idle_interval: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            round_timeout: Duration::from_secs(1),
            max_round_timeout: Duration::from_secs(10),
            idle_interval: Duration::from_secs(5),
        }
    }
}

pub struct Pacemaker {
    timing: Timing,
    timeout: Duration,
    entered: Duration,
    work_since: Option<Duration>,
    fired: bool,
}

impl Pacemaker {
    pub fn new(timing: Timing, now: Duration) -> Self {
        Self { timing, timeout: timing.round_timeout, entered: now, work_since: None, fired: false }
    }

    /// Restarts the timer. Returns whether it grew, which it does if it ended the last round.
    pub fn enter_round(&mut self, now: Duration) -> bool {
        let fired = std::mem::take(&mut self.fired);
        if fired {
            self.timeout = (self.timeout * 3 / 2).min(self.timing.max_round_timeout);
        }
        (self.entered, self.work_since) = (now, None);
        fired
    }

    pub fn committed(&mut self) {
        self.timeout = self.timing.round_timeout;
    }

    pub fn note_work(&mut self, now: Duration) {
        self.work_since.get_or_insert(now);
    }

    /// Work that the replica knew of turned out to be committed already.
    pub fn note_idle(&mut self) {
        self.work_since = None;
    }

    pub fn entered(&self) -> Duration {
        self.entered
    }

    pub fn rest_ends(&self) -> Duration {
        self.entered + self.timing.idle_interval
    }

    pub fn expires(&self) -> Duration {
        self.work_since.map_or(self.rest_ends(), |since| since.min(self.rest_ends())) + self.timeout
    }

    pub fn fire(&mut self) {
        self.fired = true;
    }
}

/// A deadline that recurs.
pub struct Every {
    period: Duration,
    pub next: Duration,
}

impl Every {
    pub fn new(period: Duration, first: Duration) -> Self {
        Self { period, next: first }
    }

    pub fn restart(&mut self, now: Duration) {
        self.next = now + self.period;
    }

    pub fn is_due(&mut self, now: Duration) -> bool {
        let due = now >= self.next;
        if due {
            self.restart(now);
        }
        due
    }
}
