//! The clocks, and every interval of the protocol.

use std::time::Duration;

use suprabft_chain::{Step, Timestamp};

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

    /// What a slow leader gets, where `usual` is how long rounds take. A round that follows a
    /// failed one needs twice the usual.
    pub(crate) fn short_timer(&self, usual: Duration) -> Duration {
        usual * 3
    }

    /// The longest that a round takes without being late. The addition is for a busy machine.
    pub(crate) fn allowance(&self, usual: Duration) -> Duration {
        self.short_timer(usual) + self.round_timeout / 100
    }

    /// So much may be lost to a validator at once before it is treated as slow.
    pub(crate) fn grace(&self) -> Duration {
        self.round_timeout / 4
    }

    /// The most that a validator can owe, so that an outage is not held against it for long.
    pub(crate) fn largest_penalty(&self) -> Duration {
        self.round_timeout
    }

    /// Once work has waited this long for a commit, no timer is short until there is one.
    pub(crate) fn longest_stall(&self) -> Duration {
        self.round_timeout * 2
    }

    /// How long votes that would spare everyone a further exchange are waited for: those for
    /// Moonshot's optimistic block, and Pactus's last precommits. That is enough on a fast network,
    /// costs a slow one little, and leaves the round within its allowance.
    pub(crate) fn straggler_wait(&self, usual: Option<Duration>) -> Duration {
        let longest = self.round_timeout / 25;
        usual.map_or(longest, |usual| longest.min(self.allowance(usual) / 2))
    }

    /// How long after a round's first prepare a replica asks for its QC.
    pub(crate) fn qc_delay(&self, usual: Option<Duration>) -> Duration {
        let longest = self.status_interval();
        usual.map_or(longest, |usual| (usual * 2).clamp(self.round_timeout / 25, longest))
    }

    /// For how long a peer that has asked for a QC is sent each one.
    pub(crate) fn sharing_time(&self) -> Duration {
        self.round_timeout * 5
    }

    /// How long something that is probably on its way gets, before anyone is asked for it.
    pub(crate) fn fetch_delay(&self) -> Duration {
        self.round_timeout / 10
    }

    /// The same for a batch that a round waits for. An author that sends just within it can at
    /// most double the usual round.
    pub(crate) fn batch_delay(&self, usual: Option<Duration>) -> Duration {
        let longest = self.fetch_delay();
        usual.map_or(longest, |usual| (usual / 2).clamp(self.shortest_batch_delay(), longest))
    }

    pub(crate) fn shortest_batch_delay(&self) -> Duration {
        self.round_timeout / 200
    }

    /// How long a suspected author's batches wait for every validator to hold them, before a quorum
    /// will do. A round then waits for their fetching at most this often.
    pub(crate) fn longest_suspicion(&self) -> Duration {
        self.round_timeout / 2
    }

    /// A batch that a quorum still lacks after two reminders no longer holds up its author's others.
    pub(crate) fn longest_spread(&self) -> Duration {
        self.repeat_interval() * 3
    }

    /// The longest that an answer takes without being late, where `usual` is how long answers take.
    pub(crate) fn timely_answer(&self, usual: Duration) -> Duration {
        (usual * 3).max(self.round_timeout / 20)
    }

    /// The most that a silent peer is waited for, so that a second can be asked within the round.
    pub(crate) fn answer_time(&self) -> Duration {
        self.round_timeout / 2
    }

    /// For how long a peer that answered late, or not at all, is asked last.
    pub(crate) fn shunning_time(&self) -> Duration {
        self.round_timeout * 5
    }

    /// How long a replica goes on with a peer that claims the blocks which others have pruned, while
    /// that brings it no closer to them.
    pub(crate) fn archive_timeout(&self) -> Duration {
        self.round_timeout * 5
    }

    /// How long Pactus waits for a step's coordinator, and then for its pre-votes to agree.
    pub(crate) fn step_timeout(&self, step: Step) -> Duration {
        let mut timeout = self.round_timeout;
        for _ in 0..step.0 {
            if timeout >= self.max_round_timeout {
                break;
            }
            timeout = self.backed_off(timeout);
        }
        timeout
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
