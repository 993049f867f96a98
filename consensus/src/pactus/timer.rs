//! When the round timer fires. Firing it early is always safe, and P10 has several reasons to.

use std::time::Duration;

use suprabft_chain::{Choice, Step};

use super::{heard::Heard, safety::Safety};
use crate::{
    engine::Blocks,
    event::TimeoutCause,
    rounds::{Pacemaker, too_early_by},
    timing::Now,
};

pub struct RoundTimer<'a, B> {
    pub safety: &'a Safety,
    pub heard: &'a Heard,
    pub pacemaker: &'a Pacemaker,
    pub blocks: &'a B,
    pub now: Now,
}

impl<B: Blocks> RoundTimer<'_, B> {
    /// When it fires and why, as things stand. `None` if it has, or if the replica signs nothing.
    pub fn firing(&self) -> Option<(Duration, TimeoutCause)> {
        let me = self.safety.signing_index()?;
        let round = self.safety.state().slot().round;
        if self.pacemaker.has_timed_out(round) {
            return None;
        }
        let committee = &self.safety.epoch().committee;
        let (expires, timer) = self.pacemaker.expiry();
        let now = self.now.elapsed;
        if now >= expires {
            return Some((expires, timer));
        }
        if self.heard.weight(Choice::PreVoteChange(Step::FIRST)) >= committee.weak_quorum() {
            return Some((now, TimeoutCause::Amplified));
        }
        if now + self.wait_for_clock() > expires {
            return Some((now, TimeoutCause::FutureBlock));
        }
        let absent_from = self.blocks.absent_from(&committee.leader_key(round));
        if committee.leader(round) != me && absent_from < expires {
            return Some((absent_from, TimeoutCause::AbsentLeader));
        }
        Some((expires, timer))
    }

    /// How long until the proposal is no longer from the future.
    fn wait_for_clock(&self) -> Duration {
        let Some(block) = &self.heard.proposal else { return Duration::ZERO };
        too_early_by(&block.header, self.safety.state().parent(), self.safety.epoch(), self.now)
    }
}
