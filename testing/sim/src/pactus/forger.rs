//! Signing whatever an attacker likes, past the signing rules.

use std::sync::Arc;

use suprabft_chain::{Block, Choice, EpochInfo, Statement, ValidatorIndex};
use suprabft_consensus::{
    Message,
    pactus::{self, Cast, Proposal, RoundOutcome, Slot, Vote},
};
use suprabft_crypto::{Signature, Signer};

#[derive(Clone)]
pub struct Forger {
    pub signer: Arc<dyn Signer>,
}

impl Forger {
    /// `None`, here and below, if it is no validator of the epoch.
    pub fn sign(
        &self,
        epoch: &EpochInfo,
        slot: Slot,
        choice: Choice,
    ) -> Option<(ValidatorIndex, Signature)> {
        let index = epoch.committee.index_of(&self.signer.public())?;
        Some((index, self.signer.sign(&epoch.signed_bytes(Statement::Ballot(slot.ballot(choice))))))
    }

    pub fn vote(&self, epoch: &EpochInfo, slot: Slot, cast: Cast) -> Option<pactus::Message> {
        let by = self.sign(epoch, slot, cast.choice())?;
        Some(pactus::Message::Vote(Vote { slot, cast, by }))
    }

    pub fn propose(
        &self,
        epoch: &EpochInfo,
        block: Block,
        outcome: &RoundOutcome,
    ) -> Option<pactus::Message> {
        let slot = Slot::of(&block.header);
        let (_, signature) = self.sign(epoch, slot, Choice::Proposal(block.digest()))?;
        Some(pactus::Message::Proposal(Proposal { block, outcome: outcome.clone(), signature }))
    }

    pub fn propose_and_precommit(
        &self,
        epoch: &EpochInfo,
        block: Block,
        outcome: &RoundOutcome,
    ) -> Vec<Message> {
        let header = block.header.clone();
        let precommit = self.vote(epoch, Slot::of(&header), Cast::Precommit(header));
        self.propose(epoch, block, outcome).into_iter().chain(precommit).map(Into::into).collect()
    }
}
