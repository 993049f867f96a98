//! P2 to P6: which votes a replica should cast, and when each falls due.

use std::time::Duration;

use suprabft_chain::{
    Act, Block, Choice, Committee, Header, Step, ValidatorIndex, pactus::Support,
};

use super::{heard::Heard, safety::Safety, tally::Tally, vote::Cast};
use crate::{
    engine::Blocks,
    event::Rule,
    rounds::{Pacemaker, is_votable, too_early_by},
    timing::{Now, Timing},
};

const AT_ONCE: Duration = Duration::ZERO;

/// The moments of the present round from which its waits are counted.
#[derive(Default)]
pub struct Moments {
    /// Since when a quorum has precommitted anything, or given up.
    pub answered: Option<Duration>,
    /// Since when a quorum has pre-voted in the first step, for anything.
    pub split: Option<Duration>,
    pub step_entered: Duration,
    /// Of our own pre-vote in the present step.
    pub pre_voted: Option<Duration>,
}

pub struct Plan {
    pub due: Duration,
    pub rule: Rule,
    pub cast: Cast,
}

pub struct Voter<'a, B> {
    pub safety: &'a Safety,
    pub tally: &'a Tally,
    pub pacemaker: &'a Pacemaker,
    pub moments: &'a Moments,
    pub timing: &'a Timing,
    pub blocks: &'a B,
    pub now: Now,
}

/// Whether the choice shows how its signer takes the proposal.
pub fn is_answer(choice: Choice) -> bool {
    matches!(choice, Choice::Precommit(_) | Choice::PreVoteChange(Step::FIRST))
}

pub fn is_first_pre_vote(choice: Choice) -> bool {
    choice.act() == Act::PreVote && choice.step() == Step::FIRST
}

impl<B: Blocks> Voter<'_, B> {
    /// The votes that the signing rules allow, and that nothing but time holds back.
    pub fn plans(&self) -> impl Iterator<Item = Plan> {
        let precommit = self.heard().proposal.as_ref().and_then(|block| self.precommit_for(block));
        let plans = [precommit, self.back(), self.pre_vote(), self.main_vote()];
        plans.into_iter().flatten().filter(|plan| self.safety.may_vote(&plan.cast))
    }

    /// P2.
    pub fn precommit_for(&self, block: &Block) -> Option<Plan> {
        let cast = Cast::Precommit(block.header.clone());
        // The first check is by far the cheaper.
        if !self.safety.may_vote(&cast) || !is_votable(block, self.blocks, self.pacemaker, self.now)
        {
            return None;
        }
        let parent = self.safety.state().parent();
        let wait = too_early_by(&block.header, parent, self.safety.epoch(), self.now);
        Some(Plan { due: self.now.elapsed + wait, rule: Rule::Precommit, cast })
    }

    /// P3.
    fn back(&self) -> Option<Plan> {
        let header = self.heard().supported(Support::Precommits)?;
        let (due, rule) = if self.has_timer_fired() {
            (AT_ONCE, Rule::BackOnTimer)
        } else {
            let waited = self.moments.answered? + self.straggler_wait();
            let hopeless = self.unanimity_hopeless_from(header);
            if hopeless < waited { (hopeless, Rule::BackAtOnce) } else { (waited, Rule::BackLate) }
        };
        let precommits = self.heard().signatures(Choice::Precommit(header.digest()));
        Some(Plan { due, rule, cast: Cast::Back(header.clone(), precommits) })
    }

    /// From when it is no use waiting for every validator to precommit the block.
    fn unanimity_hopeless_from(&self, header: &Header) -> Duration {
        let precommit = Choice::Precommit(header.digest());
        if self.heard().choices().any(|(_, choice)| is_answer(choice) && choice != precommit) {
            return AT_ONCE;
        }
        let answered = self.heard().signers(is_answer);
        let mut hopeless = Duration::MAX;
        for index in (0..self.committee().validators().len() as u16).map(ValidatorIndex) {
            if !answered.contains(&index) && Some(index) != self.safety.validator_index() {
                hopeless = hopeless.min(self.absent_from(index));
            }
        }
        hopeless
    }

    fn pre_vote(&self) -> Option<Plan> {
        let step = self.safety.state().step();
        if step == Step::FIRST { self.first_pre_vote() } else { self.later_pre_vote(step) }
    }

    /// P4. The signing rules know whether we have precommitted, and whether enough dissent.
    fn first_pre_vote(&self) -> Option<Plan> {
        if let Some(keep) = self.heard().justified_keep(Step::FIRST) {
            return Some(Plan { due: AT_ONCE, rule: Rule::Keep, cast: Cast::Keep(keep) });
        }
        if !self.has_timer_fired() {
            return None;
        }
        let has_precommitted = self.safety.state().precommitted().is_some();
        let rule = if has_precommitted { Rule::ChangeOnDissent } else { Rule::ChangeOnTimer };
        let cast = Cast::PreVoteChange(Step::FIRST, Default::default());
        Some(Plan { due: AT_ONCE, rule, cast })
    }

    /// P6. Whoever has the choice prefers Keep, which commits a link delay sooner.
    fn later_pre_vote(&self, step: Step) -> Option<Plan> {
        let keep = self.heard().justified_keep(step).map(Cast::Keep);
        let earlier = self.heard().quorum_before(step, Choice::PreVoteChange);
        let change = earlier.map(|earlier| Cast::PreVoteChange(step, earlier));
        let justified = Vec::from_iter([keep, change].into_iter().flatten());

        let coordinator = self.committee().leader(self.safety.state().slot().round.plus(step.0));
        let led = self.tally.pre_vote_of(coordinator, step);
        if let Some(cast) = justified.iter().find(|cast| Some(cast.choice()) == led) {
            return Some(Plan { due: AT_ONCE, rule: Rule::Follow, cast: cast.clone() });
        }
        let cast = justified.into_iter().next()?;
        if self.safety.validator_index() == Some(coordinator) {
            return Some(Plan { due: AT_ONCE, rule: Rule::Coordinate, cast });
        }
        let waited = self.moments.step_entered + self.timing.step_timeout(step);
        Some(Plan { due: waited.min(self.absent_from(coordinator)), rule: Rule::GoUnled, cast })
    }

    /// P5.
    fn main_vote(&self) -> Option<Plan> {
        let step = self.safety.state().step();
        if let Some(pre_votes) = self.heard().quorum_for(Choice::PreVoteChange(step)) {
            let cast = Cast::MainVoteChange(step, pre_votes);
            return Some(Plan { due: AT_ONCE, rule: Rule::MainVoteChange, cast });
        }
        let keep = self.heard().keep_in(step)?;
        let mut due = self.moments.pre_voted? + self.timing.step_timeout(step);
        // The first step has no coordinator, whose work an early Abstain could undo.
        if step == Step::FIRST
            && let Some(split) = self.moments.split
        {
            due = due.min(split + self.straggler_wait());
        }
        Some(Plan { due, rule: Rule::Abstain, cast: Cast::Abstain(keep.clone()) })
    }

    fn heard(&self) -> &Heard {
        self.tally.heard()
    }

    fn committee(&self) -> &Committee {
        &self.safety.epoch().committee
    }

    fn has_timer_fired(&self) -> bool {
        self.pacemaker.has_timed_out(self.safety.state().slot().round)
    }

    fn straggler_wait(&self) -> Duration {
        self.timing.straggler_wait(self.pacemaker.timeouts().usual())
    }

    fn absent_from(&self, index: ValidatorIndex) -> Duration {
        let validator = self.committee().get(index);
        validator.map_or(AT_ONCE, |validator| self.blocks.absent_from(&validator.key))
    }
}
