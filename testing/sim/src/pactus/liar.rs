//! What a traitor does with Pactus's messages.

use std::sync::Arc;

use suprabft_chain::{Act, Certificate, Choice, EpochInfo, Height, Native, Round, Step};
use suprabft_consensus::{
    Message, MessageVerifier,
    pactus::{self, Cast, Proposal, RoundOutcome, Slot, Vote},
};
use suprabft_crypto::Signer;

use super::{
    arsenal::{Arsenal, Forgery},
    forger::Forger,
};
use crate::{
    behaviour::Behaviour,
    mutator::{flawed, is_even, rival_of},
};

pub struct Liar {
    forger: Forger,
    behaviours: Vec<Behaviour>,
    /// For the latest round that it has heard to begin.
    arsenal: Option<Arsenal>,
    /// What it has sent in that round, and whether that was valid.
    spent: Vec<(Forgery, bool)>,
}

impl Liar {
    pub fn new(signer: Arc<dyn Signer>, behaviours: Vec<Behaviour>) -> Self {
        Self { forger: Forger { signer }, behaviours, arsenal: None, spent: Vec::new() }
    }

    pub fn arsenal(&self) -> Option<&Arsenal> {
        self.arsenal.as_ref()
    }

    /// What to broadcast on hearing `message`.
    pub fn hear(&mut self, message: &pactus::Message, verifier: &MessageVerifier) -> Vec<Message> {
        let is_valid = |message: &pactus::Message| verifier.verify(message.clone().into()).is_ok();
        if verifier.can_skip(&message.clone().into()) || !is_valid(message) {
            return Vec::new();
        }
        let Some(choice) = self.learn(message, verifier.epoch()) else { return Vec::new() };
        let Some(arsenal) = &self.arsenal else { return Vec::new() };
        let mut replies = Vec::new();
        for forgery in arsenal.helped_by(choice) {
            let (wants_valid, wants_invalid) =
                (self.wants(forgery), self.has(Behaviour::Overclaim));
            let is_due = |valid: bool| {
                let is_wanted = if valid { wants_valid } else { wants_invalid };
                is_wanted && !self.spent.contains(&(forgery, valid))
            };
            if (is_due(true) || is_due(false))
                && let Some(forged) = arsenal.forge(forgery)
            {
                let valid = is_valid(&forged);
                if is_due(valid) {
                    self.spent.push((forgery, valid));
                    replies.push(forged.into());
                }
            }
        }
        replies
    }

    /// What `peer` gets in place of `message`.
    pub fn twist(
        &mut self,
        message: pactus::Message,
        peer: usize,
        epoch: &EpochInfo,
        old: &[Certificate],
    ) -> Vec<Message> {
        if let pactus::Message::Proposal(proposal) = &message {
            self.learn(&message, epoch);
            if let Some(arsenal) = self.arsenal.as_mut().filter(|it| it.slot() == message.slot()) {
                arsenal.add_block(&rival_of(&proposal.block));
            }
        }
        if self.has(Behaviour::Puppet) || !self.is_meant_for(&message, peer, epoch) {
            return Vec::new();
        }
        let pactus::Message::Proposal(Proposal { block, outcome, .. }) = &message else {
            return vec![message.into()];
        };
        if self.has(Behaviour::BadBlocks) && is_even(block.header.time) {
            let (block, parent) = flawed(block, epoch.number, old);
            let mut outcome = outcome.clone();
            if let Some(Native::Pactus(commit)) = parent.map(Certificate::native) {
                outcome.commit = commit;
            }
            self.forger.propose_and_precommit(epoch, block, &outcome)
        } else if self.has(Behaviour::Equivocate) {
            let block = if peer.is_multiple_of(2) { block.clone() } else { rival_of(block) };
            self.forger.propose_and_precommit(epoch, block, outcome)
        } else {
            vec![message.into()]
        }
    }

    /// A vote for a `round` that has not come.
    pub fn flood(&self, epoch: &EpochInfo, round: Round, height: Height) -> Vec<Message> {
        let slot = Slot { epoch: epoch.number, height, round };
        let vote = self.forger.vote(epoch, slot, Cast::PreVoteChange(Step::FIRST, Arc::default()));
        vote.into_iter().map(Message::from).collect()
    }

    fn has(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    fn wants(&self, forgery: Forgery) -> bool {
        let votes_for_all = self.has(Behaviour::VoteForAll) || self.has(Behaviour::TwoFaced);
        match forgery {
            Forgery::Vote(Choice::PreVoteChange(Step::FIRST)) => {
                votes_for_all || self.has(Behaviour::Dissent)
            }
            Forgery::Vote(_) | Forgery::KeepOnPrecommits(_) => votes_for_all,
            _ => self.has(Behaviour::Rush),
        }
    }

    /// Whom it favours changes with the round and the step.
    fn is_meant_for(&self, message: &pactus::Message, peer: usize, epoch: &EpochInfo) -> bool {
        let turn = |step: Step| message.slot().round.plus(step.0).0 as usize;
        let is_the_one = |step| peer == turn(step) % epoch.committee.validators().len();
        match message {
            pactus::Message::Proposal(_) => true,
            pactus::Message::Vote(Vote { cast, .. }) => {
                let choice = cast.choice();
                if self.has(Behaviour::Dissent) && choice.act() == Act::Precommit {
                    return is_the_one(Step::FIRST);
                }
                let is_change =
                    matches!(choice, Choice::PreVoteChange(_) | Choice::MainVoteChange(_));
                !self.has(Behaviour::TwoFaced)
                    || is_change == (peer + turn(choice.step()) / 3).is_multiple_of(2)
            }
            pactus::Message::NextStep(certificate) => {
                !self.has(Behaviour::Rush) || is_the_one(certificate.step())
            }
            pactus::Message::NextRound(_) => !self.has(Behaviour::Rush) || is_the_one(Step::FIRST),
        }
    }

    /// Returns the choice for which the arsenal now has one more signature.
    fn learn(&mut self, message: &pactus::Message, epoch: &EpochInfo) -> Option<Choice> {
        match message {
            pactus::Message::Proposal(Proposal { outcome, .. })
            | pactus::Message::NextRound(outcome) => self.follow(outcome, epoch),
            _ => self.follow(&RoundOutcome::of_root(epoch), epoch),
        }
        let arsenal = self.arsenal.as_mut().filter(|it| it.slot() == message.slot())?;
        match message {
            pactus::Message::Proposal(Proposal { block, .. }) => {
                arsenal.add_block(block);
                Some(Choice::Proposal(block.digest()))
            }
            pactus::Message::Vote(Vote { cast, by, .. }) => {
                if let Some(header) = cast.header() {
                    arsenal.add_header(header);
                }
                arsenal.add_signature(cast.choice(), *by);
                Some(cast.choice())
            }
            pactus::Message::NextStep(_) | pactus::Message::NextRound(_) => None,
        }
    }

    fn follow(&mut self, outcome: &RoundOutcome, epoch: &EpochInfo) {
        let slot = outcome.next_slot();
        let is_current = |it: &Arsenal| it.is_of(epoch) && it.slot().round >= slot.round;
        if slot.epoch == epoch.number && !self.arsenal.as_ref().is_some_and(is_current) {
            let signer = self.forger.signer.clone();
            self.arsenal = Some(Arsenal::new(signer, epoch.clone(), outcome.clone()));
            self.spent.clear();
        }
    }
}
