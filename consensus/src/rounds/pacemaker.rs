//! The round timer: when to stop resting, when to time out, and how far to back off.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use suprabft_chain::{Committee, Round, ValidatorIndex};

use super::timeouts::{LeaderTimeouts, Turn};
use crate::{
    event::{EnteredOn, TimeoutCause},
    timing::Timing,
};

/// A status is about a link's delay old, and a round takes at least that. So a peer may seem this
/// far behind on a chain that is moving.
const ROUNDS_IN_TRANSIT: u64 = 2;

/// What has happened in the present round so far.
#[derive(Default)]
struct Course {
    round: Round,
    entered_at: Duration,
    /// Since when there has been something to order or commit.
    work_since: Option<Duration>,
    /// Since when its leader cannot have been resting. Our own work does not show that, since a
    /// faulty author may have kept it from the leader.
    under_way_since: Option<Duration>,
    /// From when the round has no longer waited for its leader, if that was before its end.
    leader_done_at: Option<Duration>,
    /// What its leader gets from `work_since` on, if it is being treated as slow.
    short_timer: Option<Duration>,
    /// The full timer has ended it, so the next gets a longer one.
    has_fired: bool,
}

pub struct Pacemaker {
    timing: Timing,
    committee: Arc<Committee>,
    me: Option<ValidatorIndex>,
    timeouts: LeaderTimeouts,
    timeout: Duration,
    course: Course,
    /// Since when there has been work, and no commit.
    stalled_since: Option<Duration>,
    /// The rounds, from the present one on, that the replica has timed out.
    timed_out: BTreeSet<Round>,
}

impl Pacemaker {
    pub fn new(
        timing: Timing,
        committee: Arc<Committee>,
        me: Option<ValidatorIndex>,
        round: Round,
        now: Duration,
    ) -> Self {
        Self {
            timing,
            timeouts: LeaderTimeouts::new(timing, committee.clone()),
            committee,
            me,
            timeout: timing.round_timeout,
            course: Course { round, entered_at: now, ..Course::default() },
            stalled_since: None,
            timed_out: BTreeSet::new(),
        }
    }

    pub fn timeouts(&self) -> &LeaderTimeouts {
        &self.timeouts
    }

    /// Restarts the timer. Returns whether it has backed off.
    pub fn enter_round(&mut self, round: Round, certificate: EnteredOn, now: Duration) -> bool {
        // A replica that skips rounds was behind, and has seen nothing of how they went.
        if round == self.course.round.next() {
            self.review_round(certificate, now);
        }
        let backs_off = self.course.has_fired;
        if backs_off {
            self.timeout = self.timing.backed_off(self.timeout);
        }
        self.course = Course { round, entered_at: now, ..Course::default() };
        self.timed_out.retain(|timed_out| *timed_out >= round);
        backs_off
    }

    fn review_round(&mut self, certificate: EnteredOn, now: Duration) {
        let Course { work_since, under_way_since, short_timer, .. } = self.course;
        let leader = self.leader();
        let ended = self.course.leader_done_at.unwrap_or(now);
        if let Some(since) = work_since.or(under_way_since)
            && Some(leader) != self.me
        {
            let took = ended.saturating_sub(since);
            let was_cut_short = short_timer.is_some_and(|timer| took >= timer);
            if !was_cut_short {
                let is_certified = certificate.is_success();
                self.timeouts.judge(leader, Turn { took, is_certified }, now);
            }
        }
        if let Some(since) = under_way_since {
            self.timeouts.note_pace(leader, ended.saturating_sub(since), now);
        }
    }

    fn leader(&self) -> ValidatorIndex {
        self.committee.leader(self.course.round)
    }

    pub fn note_commit(&mut self) {
        self.timeout = self.timing.round_timeout;
        self.stalled_since = None;
    }

    pub fn note_work(&mut self, now: Duration) {
        self.stalled_since.get_or_insert(now);
        if self.course.work_since.is_none() {
            self.course.work_since = Some(now);
            if !self.is_stalled(now) {
                self.course.short_timer = self.timeouts.short_timer(self.leader(), now);
            }
        }
    }

    /// Any work that the replica knew of has turned out to be committed already.
    pub fn note_idle(&mut self) {
        self.course.work_since = None;
        self.course.short_timer = None;
        self.stalled_since = None;
    }

    pub fn note_under_way(&mut self, now: Duration) {
        self.course.under_way_since.get_or_insert(now);
    }

    pub fn note_leader_done(&mut self, now: Duration) {
        self.course.leader_done_at.get_or_insert(now);
    }

    /// Whether a peer that says it is in `round` has most likely caught up since.
    pub fn seems_level(&self, round: Round, now: Duration) -> bool {
        let is_moving = now < self.entered_at() + self.timing.status_interval();
        is_moving && self.course.round <= round.plus(ROUNDS_IN_TRANSIT)
    }

    pub fn has_short_timer(&self) -> bool {
        self.course.short_timer.is_some()
    }

    pub fn forgo_short_timer(&mut self) {
        self.course.short_timer = None;
    }

    pub fn note_fired(&mut self) {
        self.course.has_fired = true;
    }

    pub fn note_timeout(&mut self, round: Round) {
        self.timed_out.insert(round);
    }

    pub fn has_work(&self) -> bool {
        self.course.work_since.is_some()
    }

    /// Whether commits have stopped. Liveness then comes before speed: every leader gets the full
    /// timer, and every valid block a vote.
    pub fn is_stalled(&self, now: Duration) -> bool {
        self.stalled_since.is_some_and(|since| now >= since + self.timing.longest_stall())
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
        self.entered_at() + self.timing.straggler_wait(self.timeouts.usual())
    }

    pub fn entered_at(&self) -> Duration {
        self.course.entered_at
    }

    /// When this round's leader proposes even with nothing to order.
    pub fn rest_ends(&self) -> Duration {
        self.entered_at() + self.timing.idle_interval
    }

    /// When the round is given up, and by which timer. The full one runs from when there was work,
    /// or else from the end of the rest.
    pub fn expiry(&self) -> (Duration, TimeoutCause) {
        let Some(since) = self.course.work_since else {
            return (self.rest_ends() + self.timeout, TimeoutCause::Timer);
        };
        let full = since.min(self.rest_ends()) + self.timeout;
        match self.course.short_timer {
            Some(timer) if since + timer < full => (since + timer, TimeoutCause::SlowLeader),
            _ => (full, TimeoutCause::Timer),
        }
    }
}
