//! The signing rules. Only this module signs proposals and votes.
//!
//! Each method checks its rule, records the vote in the [`VotingState`], and returns it as
//! [`Unsynced`], which cannot be sent until that state is on disk (P9). Timers are not its concern:
//! all that it allows is safe at any time.

use std::{collections::BTreeSet, sync::Arc};

use suprabft_chain::{Act, Block, Choice, EpochInfo, Header, Statement, Step, ValidatorIndex};
use suprabft_crypto::{Signature, Signer};

use super::{
    certificates::{RoundOutcome, StepCertificate},
    justification::Justification,
    message::{Message, Proposal},
    state::VotingState,
    vote::{Cast, Slot, Vote},
};
use crate::write::Unsynced;

/// The key, the voting state, and the rules that join them.
#[derive(Clone)]
pub struct Safety {
    epoch: Arc<EpochInfo>,
    signer: Arc<dyn Signer>,
    index: Option<ValidatorIndex>,
    state: VotingState,
    /// In this round, a weak quorum has dissented from our precommit.
    has_seen_dissent: bool,
    is_paused: bool,
}

impl Safety {
    pub fn new(epoch: Arc<EpochInfo>, signer: Arc<dyn Signer>, state: VotingState) -> Self {
        let index = if epoch.is_past() { None } else { epoch.committee.index_of(&signer.public()) };
        Self { index, epoch, signer, state, has_seen_dissent: false, is_paused: false }
    }

    pub fn epoch(&self) -> &EpochInfo {
        &self.epoch
    }

    pub fn state(&self) -> &VotingState {
        &self.state
    }

    /// It has none if it is an observer, is rejoining or is in a past epoch.
    pub fn validator_index(&self) -> Option<ValidatorIndex> {
        if self.state.rejoining { None } else { self.index }
    }

    /// P12: the index under which it signs. Nobody does once the epoch's last block has committed.
    pub fn signing_index(&self) -> Option<ValidatorIndex> {
        if self.is_paused || self.state.parent().closes(self.epoch.number) {
            None
        } else {
            self.validator_index()
        }
    }

    /// P1.
    pub fn may_propose(&self) -> bool {
        let leader = self.epoch.committee.leader(self.state.slot().round);
        self.signing_index() == Some(leader) && self.state.proposal.is_none()
    }

    /// P1.
    pub fn propose(&mut self, block: Block) -> Option<Unsynced<Message>> {
        if !self.may_propose() || !self.fits_slot(&block.header) {
            return None;
        }
        self.state.proposal = Some(block.header.clone());
        Some(self.sign_proposal(block))
    }

    /// P2 to P6.
    pub fn may_vote(&self, cast: &Cast) -> bool {
        let state = &self.state;
        let is_in_step = cast.choice().step() == state.step();
        let is_allowed = match cast {
            // P2
            Cast::Precommit(_) => {
                state.latest(Act::PreVote).is_none() && state.latest(Act::MainVote).is_none()
            }
            // P3
            Cast::Back(..) => true,
            // P4.2
            Cast::PreVoteChange(Step::FIRST, _) => {
                is_in_step && (state.precommitted().is_none() || self.has_seen_dissent)
            }
            // P4.1, P5 and P6
            Cast::Keep(_)
            | Cast::PreVoteChange(..)
            | Cast::MainVoteChange(..)
            | Cast::Abstain(_) => is_in_step,
        };
        is_allowed && self.is_first_of_its_sort(cast) && self.is_sound(cast)
    }

    /// P2 to P6.
    pub fn vote(&mut self, cast: Cast) -> Option<Unsynced<Message>> {
        if !self.may_vote(&cast) {
            return None;
        }
        self.record_and_sign(cast)
    }

    /// P4.2: takes note of what others have signed in this slot.
    pub fn observe_dissent(&mut self, heard: impl Iterator<Item = (ValidatorIndex, Choice)>) {
        let Some(ours) = self.state.precommitted() else { return };
        let mut dissenters = BTreeSet::new();
        for (index, choice) in heard {
            let is_for_rival = matches!(choice, Choice::Precommit(block) if block != ours.digest());
            if is_for_rival || choice == Choice::PreVoteChange(Step::FIRST) {
                dissenters.insert(index);
            }
        }
        let committee = &self.epoch.committee;
        self.has_seen_dissent |= committee.weigh(dissenters) >= committee.weak_quorum();
    }

    /// P6. Returns the Change main-vote that the certificate justifies, unless that step has had its
    /// main-vote. Without it, a liar could rush a replica past a step that would end the round.
    pub fn enter_step(&mut self, certificate: &StepCertificate) -> Option<Unsynced<Message>> {
        if certificate.slot != self.state.slot() || certificate.step() < self.state.step() {
            return None;
        }
        self.state.step_certificate = Some(certificate.clone());
        let change = Cast::MainVoteChange(certificate.step(), certificate.pre_votes.clone());
        if !self.is_first_of_its_sort(&change) || !self.is_sound(&change) {
            return None;
        }
        self.record_and_sign(change)
    }

    /// P7 and P8. Returns whether `outcome` has ended the present round, or a later one.
    pub fn enter_round(&mut self, outcome: &RoundOutcome) -> bool {
        if outcome.next_slot().round <= self.state.slot().round {
            return false;
        }
        self.state = VotingState::after(outcome.clone(), self.state.rejoining);
        self.has_seen_dissent = false;
        true
    }

    /// P9: after a restart, signs again what the state says was signed in this round.
    pub fn recall(&self, find: impl Fn(&Header) -> Option<Block>) -> Vec<Unsynced<Message>> {
        let Some(index) = self.signing_index() else { return Vec::new() };
        let mut messages = Vec::new();
        if let Some(block) = self.state.proposal.as_ref().and_then(find) {
            messages.push(self.sign_proposal(block));
        }
        for cast in &self.state.votes {
            messages.push(self.sign_vote(index, cast.clone()));
        }
        messages
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn begin_rejoining(&mut self) {
        self.state.rejoining = true;
    }

    /// Call only once the chain is known to have passed every round that may have been signed in.
    pub fn end_rejoining(&mut self) {
        self.state.rejoining = false;
    }

    /// The rules for the next epoch, with nothing yet signed in it.
    pub fn succeed(&self, epoch: Arc<EpochInfo>) -> Self {
        let state = VotingState::after(RoundOutcome::of_root(&epoch), self.state.rejoining);
        Self { is_paused: self.is_paused, ..Self::new(epoch, self.signer.clone(), state) }
    }

    /// One precommit and one Back in a round; one pre-vote and one main-vote in a step.
    fn is_first_of_its_sort(&self, cast: &Cast) -> bool {
        !self.state.has_cast(cast.choice().act(), cast.choice().step())
    }

    fn is_sound(&self, cast: &Cast) -> bool {
        self.signing_index().is_some()
            && cast.header().is_none_or(|header| self.fits_slot(header))
            && Justification(&self.epoch.committee).holds_for(cast)
    }

    fn fits_slot(&self, header: &Header) -> bool {
        Slot::of(header) == self.state.slot() && header.is_child_of(self.state.parent())
    }

    fn record_and_sign(&mut self, cast: Cast) -> Option<Unsynced<Message>> {
        let index = self.signing_index()?;
        self.state.record(cast.clone());
        Some(self.sign_vote(index, cast))
    }

    fn sign(&self, choice: Choice) -> Signature {
        let ballot = self.state.slot().ballot(choice);
        self.signer.sign(&self.epoch.signed_bytes(Statement::Ballot(ballot)))
    }

    fn sign_vote(&self, index: ValidatorIndex, cast: Cast) -> Unsynced<Message> {
        let by = (index, self.sign(cast.choice()));
        Unsynced::new(Message::Vote(Vote { slot: self.state.slot(), cast, by }))
    }

    fn sign_proposal(&self, block: Block) -> Unsynced<Message> {
        let signature = self.sign(Choice::Proposal(block.digest()));
        let outcome = self.state.outcome.clone();
        Unsynced::new(Message::Proposal(Proposal { block, outcome, signature }))
    }
}
