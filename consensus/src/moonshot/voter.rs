//! What a voter should sign now: which proposal to prepare, and whether to give up on the round.

use std::time::Duration;

use suprabft_chain::{Block, Header, Round};

use super::{
    message::{Justification, Proposal},
    safety::Safety,
    tally::Tally,
};
use crate::{
    engine::{Availability, Blocks},
    event::TimeoutCause,
    rounds::{Pacemaker, is_votable, too_early_by},
    timing::Now,
};

/// More uncommitted blocks than a faulty third of the largest committee can bring about.
const MAX_SKIPPING_DEPTH: u64 = 256;

/// The present round's proposals that the vote rules would let us prepare.
pub fn allowed<'a>(safety: &'a Safety, tally: &'a Tally) -> impl Iterator<Item = &'a Proposal> {
    let proposals = tally.proposals(safety.state().round());
    proposals.filter(|proposal| safety.may_prepare(&proposal.block.header, &proposal.justification))
}

pub struct Voter<'a, B> {
    pub safety: &'a Safety,
    pub tally: &'a Tally,
    pub pacemaker: &'a Pacemaker,
    pub blocks: &'a B,
    pub now: Now,
}

impl<B: Blocks> Voter<'_, B> {
    /// For R6 to R8.
    pub fn ready_to_prepare(&self) -> Option<Proposal> {
        let is_ready = |it: &&Proposal| self.is_ready(&it.block, &it.justification);
        allowed(self.safety, self.tally).find(is_ready).cloned()
    }

    /// Whether the block is here in full, and not from the future.
    pub fn is_ready(&self, block: &Block, justification: &Justification) -> bool {
        is_votable(block, self.blocks, self.pacemaker, self.now)
            && self.too_early_by(&block.header, justification).is_zero()
    }

    /// R9, and the reasons not to wait for the timer. Timing out early is always safe.
    pub fn reason_to_time_out(&self) -> Option<TimeoutCause> {
        let now = self.now.elapsed;
        let (expires, timer) = self.pacemaker.expiry();
        if !self.has_timeout_to_sign() {
            None
        } else if now >= expires {
            Some(timer)
        } else if self.safety.state().timeout_round > self.round() {
            Some(TimeoutCause::Amplified)
        } else if self.leader_absent_from().is_some_and(|from| now >= from) {
            Some(TimeoutCause::AbsentLeader)
        } else if self.may_skip() && self.waits_for_clock().any(|wait| now + wait > expires) {
            Some(TimeoutCause::FutureBlock)
        } else {
            None
        }
    }

    /// When time alone may change one of the two answers above.
    pub fn deadline(&self) -> Option<Duration> {
        if !self.has_timeout_to_sign() {
            return None;
        }
        let (mut deadline, _) = self.pacemaker.expiry();
        if let Some(absent_from) = self.leader_absent_from() {
            deadline = deadline.min(absent_from);
        }
        for wait in self.waits_for_clock() {
            deadline = deadline.min(self.now.elapsed + wait);
        }
        Some(deadline)
    }

    fn round(&self) -> Round {
        self.safety.state().round()
    }

    fn has_timeout_to_sign(&self) -> bool {
        self.safety.signing_index().is_some() && !self.pacemaker.has_timed_out(self.round())
    }

    /// If every other round is skipped nothing commits, and blocks must not then pile up at the
    /// speed of the network.
    fn may_skip(&self) -> bool {
        let locked = self.safety.state().lock.header.height;
        locked <= self.blocks.proved_height().plus(MAX_SKIPPING_DEPTH)
    }

    /// `None` if this round's leader is to be waited for in any case.
    fn leader_absent_from(&self) -> Option<Duration> {
        if self.safety.leads(self.round()) || !self.may_skip() {
            return None;
        }
        let leader = self.safety.epoch().committee.leader_key(self.round());
        Some(self.blocks.absent_from(&leader))
    }

    /// For each block that we could prepare if it were not from the future, how long until we can.
    fn waits_for_clock(&self) -> impl Iterator<Item = Duration> {
        allowed(self.safety, self.tally)
            .filter(|proposal| self.blocks.availability(&proposal.block) != Availability::Refused)
            .map(|proposal| self.too_early_by(&proposal.block.header, &proposal.justification))
            .filter(|wait| !wait.is_zero())
    }

    fn too_early_by(&self, header: &Header, justification: &Justification) -> Duration {
        let parent = match justification {
            Justification::Optimistic => &self.safety.state().lock.header,
            Justification::Normal(qc) => &qc.header,
            Justification::Fallback(tc) => &tc.qc.header,
        };
        too_early_by(header, parent, self.safety.epoch(), self.now)
    }
}
