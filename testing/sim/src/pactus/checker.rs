//! Judging Pactus's votes: one outcome for each round, and a reason for each vote.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_chain::{
    Act, BlockDigest, Choice, Epoch, Header, Height, Round, Step, ValidatorIndex,
};
use suprabft_consensus::{
    Event, Message, VotingState,
    pactus::{self, Cast, Proposal, Slot, Vote},
};

use crate::{
    checker::{InvariantChecker, Membership, Share, Verdict, VotingProgress, is_stored, require},
    disk::Contents,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Commit(BlockDigest),
    Change,
}

/// What the honest have signed in one round.
struct Story {
    slot: Slot,
    signed: BTreeMap<(ValidatorIndex, Act, Step), Choice>,
    support: BTreeMap<Choice, BTreeSet<ValidatorIndex>>,
    certified: BTreeSet<BlockDigest>,
    ending: Option<Ending>,
}

#[derive(Default)]
pub struct PactusChecker {
    rounds: BTreeMap<(Epoch, Round), Story>,
    committed: BTreeMap<Height, BlockDigest>,
}

impl InvariantChecker for PactusChecker {
    fn sent(
        &mut self,
        node: usize,
        message: &Message,
        disk: &Contents,
        membership: &Membership,
    ) -> Verdict {
        let Some(message) = message.as_pactus() else { return Ok(()) };
        let (index, choice, block) = match message {
            pactus::Message::Proposal(Proposal { block, .. }) => {
                (block.header.proposer, Choice::Proposal(block.digest()), Some(&block.header))
            }
            pactus::Message::Vote(Vote { cast, by: (index, _), .. }) => {
                (*index, cast.choice(), cast.header())
            }
            _ => return Ok(()),
        };
        let slot = message.slot();
        let is_whole =
            choice.act() != Act::Precommit || block.is_some_and(|it| is_stored(it, disk));
        require(is_whole && is_recorded(slot, choice, &disk.voting), || {
            format!("node {node} sent, before it was synced, {message:?}")
        })?;
        let judged = self
            .follows_last_round(slot, block)
            .and_then(|()| self.sign(slot, index, choice, membership));
        judged.map_err(|wrong| format!("node {node} signed {choice:?} in {slot:?}, {wrong}"))
    }

    fn reported(&self, node: usize, event: &Event, _: &Membership) -> Verdict {
        let Event::Decided(_, header) = event else { return Ok(()) };
        require(self.has_committed(header), || {
            format!("node {node} took {header:?} as committed without the votes for that")
        })
    }

    fn is_certified(&self, header: &Header) -> bool {
        let story = self.rounds.get(&(header.epoch, header.round));
        story.is_some_and(|story| story.certified.contains(&header.digest()))
    }

    fn has_committed(&self, header: &Header) -> bool {
        self.committed.get(&header.height) == Some(&header.digest())
    }
}

impl PactusChecker {
    fn follows_last_round(&self, slot: Slot, block: Option<&Header>) -> Verdict {
        if slot.round == Round(1) {
            return Ok(());
        }
        let last = self.rounds.get(&(slot.epoch, slot.round.minus(1)));
        let Some(Story { slot: last, ending: Some(ending), .. }) = last else {
            return Err("although the round before cannot have ended".into());
        };
        let height = if *ending == Ending::Change { last.height } else { last.height.next() };
        let parent = self.committed.get(&height.minus(1));
        let extends = block.is_none_or(|block| parent.is_none_or(|parent| block.parent == *parent));
        require(slot.height == height && extends, || "which does not extend the chain".into())
    }

    fn sign(
        &mut self,
        slot: Slot,
        index: ValidatorIndex,
        choice: Choice,
        membership: &Membership,
    ) -> Verdict {
        let story = self.rounds.entry((slot.epoch, slot.round)).or_insert_with(|| Story::new(slot));
        require(story.slot == slot, || "and the round has another height".into())?;
        if let Some(earlier) = story.signed.get(&(index, choice.act(), choice.step())) {
            return require(*earlier == choice, || format!("after {earlier:?}"));
        }
        let has_reason = story.has_reason(index, choice, membership);
        let Some(ending) = story.add(index, choice, membership) else {
            return require(has_reason, || "which no rule allows".into());
        };
        let first = *story.ending.get_or_insert(ending);
        require(first == ending, || format!("a fork: the round ends in {first:?} and {ending:?}"))?;
        if let Ending::Commit(block) = ending {
            let first = *self.committed.entry(slot.height).or_insert(block);
            require(first == block, || format!("a fork: {first:?} has committed at that height"))?;
        }
        require(has_reason, || "which no rule allows".into())
    }
}

impl Story {
    fn new(slot: Slot) -> Self {
        let (signed, support, certified) = Default::default();
        Self { slot, signed, support, certified, ending: None }
    }

    fn share(&self, choice: Choice, membership: &Membership) -> Share {
        membership.share(self.slot.epoch, self.support.get(&choice))
    }

    /// Returns how the round can end with this vote.
    fn add(
        &mut self,
        index: ValidatorIndex,
        choice: Choice,
        membership: &Membership,
    ) -> Option<Ending> {
        self.signed.insert((index, choice.act(), choice.step()), choice);
        self.support.entry(choice).or_default().insert(index);
        let share = self.share(choice, membership);
        match choice {
            Choice::Precommit(block) if share.is_a_third() => {
                self.certified.insert(block);
                share.is_all().then_some(Ending::Commit(block))
            }
            Choice::Keep(_, block) if share.is_over_two_thirds() => Some(Ending::Commit(block)),
            Choice::MainVoteChange(_) if share.is_over_two_thirds() => Some(Ending::Change),
            _ => None,
        }
    }

    fn has_reason(&self, index: ValidatorIndex, choice: Choice, membership: &Membership) -> bool {
        let has_quorum = |choice| self.share(choice, membership).is_over_two_thirds();
        let can_keep = |step: Step, block| {
            has_quorum(Choice::Back(block))
                && (step == Step(0) || has_quorum(Choice::Abstain(step.minus(1))))
        };
        match choice {
            Choice::Proposal(_) => true,
            Choice::Precommit(_) => !self.signed.keys().any(|(signer, act, _)| {
                *signer == index && matches!(act, Act::PreVote | Act::MainVote)
            }),
            Choice::Back(block) => self.certified.contains(&block),
            Choice::Keep(step, block) => can_keep(step, block),
            Choice::PreVoteChange(Step(0)) => self.is_free_to_change(index, membership),
            Choice::PreVoteChange(step) => has_quorum(Choice::PreVoteChange(step.minus(1))),
            Choice::MainVoteChange(step) => has_quorum(Choice::PreVoteChange(step)),
            Choice::Abstain(step) => self.certified.iter().any(|block| can_keep(step, *block)),
        }
    }

    fn is_free_to_change(&self, index: ValidatorIndex, membership: &Membership) -> bool {
        let Some(own) = self.signed.get(&(index, Act::Precommit, Step(0))) else {
            return true;
        };
        let mut dissenters = BTreeSet::new();
        for ((signer, act, _), choice) in &self.signed {
            if (*act == Act::Precommit && choice != own)
                || *choice == Choice::PreVoteChange(Step(0))
            {
                dissenters.insert(*signer);
            }
        }
        membership.share(self.slot.epoch, Some(&dissenters)).is_a_third()
    }
}

/// Whether a replica that starts from `voting` could not contradict the choice.
fn is_recorded(slot: Slot, choice: Choice, voting: &VotingState) -> bool {
    let VotingState::Pactus(state) = voting else { return false };
    let VotingProgress { epoch, round, .. } = VotingProgress::of(voting);
    if (epoch, round) != (slot.epoch, slot.round) {
        return (epoch, round) > (slot.epoch, slot.round);
    }
    let proposal = state.proposal.iter().map(|header| Choice::Proposal(header.digest()));
    state.votes.iter().map(Cast::choice).chain(proposal).any(|recorded| {
        recorded == choice || (recorded.act() == choice.act() && recorded.step() > choice.step())
    })
}
