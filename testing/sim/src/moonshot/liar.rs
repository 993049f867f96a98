//! What a traitor does with Moonshot's messages.

use std::sync::Arc;

use suprabft_chain::{
    Certificate, EpochInfo, EpochMark, Header, HeaderFields, Kind, Native, Qc, Round,
};
use suprabft_consensus::{
    Message,
    moonshot::{self, Justification, Proposal},
};
use suprabft_crypto::{PublicKey, Signer};

use super::forger::Forger;
use crate::{
    behaviour::Behaviour,
    mutator::{flawed, is_even, rival_of},
};

pub struct Liar {
    forger: Forger,
    behaviours: Vec<Behaviour>,
}

impl Liar {
    pub fn new(signer: Arc<dyn Signer>, behaviours: Vec<Behaviour>) -> Self {
        Self { forger: Forger { signer }, behaviours }
    }

    /// What to broadcast on hearing `message`.
    pub fn hear(
        &self,
        from: PublicKey,
        message: &moonshot::Message,
        epoch: &EpochInfo,
    ) -> Vec<Message> {
        let moonshot::Message::Proposal(proposal) = message else { return Vec::new() };
        let header = &proposal.block.header;
        // Not one that was passed on, or two traitors could answer each other without end.
        if from != epoch.committee.leader_key(header.round) {
            return Vec::new();
        }
        let mut replies = Vec::new();
        if self.has(Behaviour::VoteForAll) {
            replies.extend(self.forger.prepare_in_every_kind(epoch, header));
        }
        if self.has(Behaviour::UnderstateLock) {
            replies.extend(self.forger.timeout(epoch, header.round));
        }
        if self.has(Behaviour::Spoil)
            && let Justification::Normal(qc) = &proposal.justification
            && qc.round() > Round(0)
        {
            let justification = Justification::Normal(Qc::of_root(epoch));
            let spoiled = Proposal { justification, ..proposal.clone() };
            replies.push(moonshot::Message::Proposal(spoiled).into());
        }
        replies
    }

    /// What `peer` gets in place of `vote`.
    pub fn twist(
        &self,
        vote: moonshot::Message,
        peer: usize,
        epoch: &EpochInfo,
        old: &[Certificate],
    ) -> Vec<Message> {
        match vote {
            moonshot::Message::Proposal(proposal)
                if self.has(Behaviour::BadBlocks) && is_even(proposal.block.header.time) =>
            {
                self.bad_proposal(epoch, proposal, old)
            }
            moonshot::Message::Proposal(Proposal { block, justification, .. })
                if self.has(Behaviour::Equivocate) =>
            {
                let block = if peer.is_multiple_of(2) { block } else { rival_of(&block) };
                self.forger.propose(epoch, block, justification)
            }
            moonshot::Message::Timeout(timeout) if self.has(Behaviour::UnderstateLock) => {
                Vec::from_iter(self.forger.timeout(epoch, timeout.round))
            }
            honest => vec![honest.into()],
        }
    }

    /// Votes for a `round` that has not come.
    pub fn flood(&self, epoch: &EpochInfo, round: Round) -> Vec<Message> {
        let header = Header::new(HeaderFields {
            epoch: epoch.number,
            round,
            proposer: epoch.committee.leader(round),
            mark: EpochMark::Open,
            ..(*epoch.root).clone()
        });
        let prepare = self.forger.prepare(epoch, Kind::Normal, &header);
        prepare.into_iter().chain(self.forger.timeout(epoch, round)).collect()
    }

    fn has(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    fn bad_proposal(
        &self,
        epoch: &EpochInfo,
        proposal: Proposal,
        old: &[Certificate],
    ) -> Vec<Message> {
        let Proposal { block, mut justification, .. } = proposal;
        let (block, parent) = flawed(&block, epoch.number, old);
        if let Some(Native::Moonshot(qc)) = parent.map(Certificate::native) {
            match &mut justification {
                Justification::Optimistic => {}
                Justification::Normal(carried) => *carried = qc,
                Justification::Fallback(tc) => tc.qc = qc,
            }
        }
        self.forger.propose(epoch, block, justification)
    }
}
