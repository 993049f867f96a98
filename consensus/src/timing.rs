//! The clocks, and every interval of the protocol.

use std::time::Duration;

use suprabft_chain::Timestamp;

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

impl Timing {
    /// A peer that has said nothing for this long counts as absent.
    pub(crate) fn longest_silence(&self) -> Duration {
        self.round_timeout
    }

    /// So short that a peer must miss several statuses in a row to seem absent.
    pub(crate) fn status_interval(&self) -> Duration {
        self.round_timeout / 4
    }

    /// Between repeats of a timeout, and between reminders of a batch. Within this time either
    /// should have had its effect.
    pub(crate) fn repeat_interval(&self) -> Duration {
        self.round_timeout
    }

    /// How long a leader waits for its optimistic block to be certified before it proposes it
    /// again. That is enough on a fast network, and costs a slow one little.
    pub(crate) fn reproposal_delay(&self) -> Duration {
        self.round_timeout / 25
    }

    /// How long something that is probably on its way gets, before anyone is asked for it.
    pub(crate) fn fetch_delay(&self) -> Duration {
        self.round_timeout / 10
    }

    /// How long a peer gets to answer, so that a second one can be asked within the round.
    pub(crate) fn answer_time(&self) -> Duration {
        self.round_timeout / 2
    }

    /// The most extra time for a peer that is working through a long request.
    pub(crate) fn longest_answer(&self) -> Duration {
        self.round_timeout * 4
    }

    /// For how long a peer that did not answer is asked last.
    pub(crate) fn shunning_time(&self) -> Duration {
        self.round_timeout * 5
    }

    /// What the round timer grows to once it has ended a round.
    pub(crate) fn backed_off(&self, timeout: Duration) -> Duration {
        (timeout * 3 / 2).min(self.max_round_timeout)
    }
}

/// A deadline that recurs.
pub(crate) struct Interval {
    period: Duration,
    next: Duration,
}

impl Interval {
    pub fn new(period: Duration, first: Duration) -> Self {
        Self { period, next: first }
    }

    pub fn deadline(&self) -> Duration {
        self.next
    }

    pub fn restart(&mut self, now: Duration) {
        self.next = now + self.period;
    }

    pub fn make_due(&mut self, now: Duration) {
        self.next = now;
    }

    /// Returns whether the deadline has come, and if so sets the next.
    pub fn tick(&mut self, now: Duration) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.restart(now);
        }
        is_due
    }
}
