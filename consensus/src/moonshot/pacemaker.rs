//! The round timer: when to stop resting, when to time out, and how far to back off.

use std::{collections::BTreeSet, time::Duration};

use suprabft_chain::Round;

use crate::timing::Timing;

pub struct Pacemaker {
    timing: Timing,
    timeout: Duration,
    entered_at: Duration,
    /// Since when in this round there has been something to order or commit.
    work_since: Option<Duration>,
    /// The timer has ended this round, so the next gets a longer one.
    has_fired: bool,
    /// The rounds, from the present one on, for which a timeout has been signed.
    timed_out: BTreeSet<Round>,
}

impl Pacemaker {
    pub fn new(timing: Timing, now: Duration) -> Self {
        Self {
            timing,
            timeout: timing.round_timeout,
            entered_at: now,
            work_since: None,
            has_fired: false,
            timed_out: BTreeSet::new(),
        }
    }

    /// Restarts the timer. Returns whether it has backed off.
    pub fn enter_round(&mut self, round: Round, now: Duration) -> bool {
        let backs_off = self.has_fired;
        if backs_off {
            self.timeout = self.timing.backed_off(self.timeout);
        }
        self.entered_at = now;
        self.work_since = None;
        self.has_fired = false;
        self.timed_out.retain(|timed_out| *timed_out >= round);
        backs_off
    }

    pub fn note_commit(&mut self) {
        self.timeout = self.timing.round_timeout;
    }

    pub fn note_work(&mut self, now: Duration) {
        self.work_since.get_or_insert(now);
    }

    /// Any work that the replica knew of has turned out to be committed already.
    pub fn note_idle(&mut self) {
        self.work_since = None;
    }

    pub fn note_fired(&mut self) {
        self.has_fired = true;
    }

    pub fn note_timeout(&mut self, round: Round) {
        self.timed_out.insert(round);
    }

    pub fn has_work(&self) -> bool {
        self.work_since.is_some()
    }

    pub fn has_timed_out(&self, round: Round) -> bool {
        self.timed_out.contains(&round)
    }

    /// Whether the replica has given up on this round or a later one, and waits for a TC.
    pub fn awaits_tc(&self) -> bool {
        !self.timed_out.is_empty()
    }

    /// When this round's leader stops waiting for the QC of its optimistic block.
    pub fn reproposal_due(&self) -> Duration {
        self.entered_at + self.timing.reproposal_delay()
    }

    pub fn entered_at(&self) -> Duration {
        self.entered_at
    }

    /// When this round's leader proposes even with nothing to order.
    pub fn rest_ends(&self) -> Duration {
        self.entered_at + self.timing.idle_interval
    }

    /// The timer runs from when there was work, or else from the end of the rest.
    pub fn expires(&self) -> Duration {
        let started = match self.work_since {
            Some(since) => since.min(self.rest_ends()),
            None => self.rest_ends(),
        };
        started + self.timeout
    }
}
