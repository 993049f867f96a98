//! Signing whatever an attacker likes, past the vote rules.

use std::sync::Arc;

use suprabft_chain::{Block, EpochInfo, Header, Kind, Qc, Round, Statement};
use suprabft_consensus::{
    Message,
    moonshot::{self, Justification, Prepare, Proposal, Timeout},
};
use suprabft_crypto::{Signature, Signer};

pub struct Forger {
    pub signer: Arc<dyn Signer>,
}

impl Forger {
    fn sign(&self, epoch: &EpochInfo, statement: Statement) -> Signature {
        self.signer.sign(&epoch.signed_bytes(statement))
    }

    /// `None`, here and below, if it is no validator of the epoch.
    pub fn prepare(&self, epoch: &EpochInfo, kind: Kind, header: &Header) -> Option<Message> {
        let signer = epoch.committee.index_of(&self.signer.public())?;
        let signature = self.sign(epoch, Statement::Prepare(kind, header.digest()));
        let prepare = Prepare { kind, header: header.clone(), signer, signature };
        Some(moonshot::Message::Prepare(prepare).into())
    }

    pub fn timeout(&self, epoch: &EpochInfo, round: Round) -> Option<Message> {
        let signer = epoch.committee.index_of(&self.signer.public())?;
        let signature = self.sign(epoch, Statement::Timeout { round, lock: Round(0) });
        let timeout = Timeout { round, lock: Qc::of_root(epoch), signer, signature };
        Some(moonshot::Message::Timeout(timeout).into())
    }

    pub fn prepare_in_every_kind(&self, epoch: &EpochInfo, header: &Header) -> Vec<Message> {
        Kind::ALL.into_iter().filter_map(|kind| self.prepare(epoch, kind, header)).collect()
    }

    /// A proposal, and its own prepares for it.
    pub fn propose(
        &self,
        epoch: &EpochInfo,
        block: Block,
        justification: Justification,
    ) -> Vec<Message> {
        let prepares = self.prepare_in_every_kind(epoch, &block.header);
        let signature = self.sign(epoch, Statement::Proposal(justification.kind(), block.digest()));
        let mut messages =
            vec![moonshot::Message::Proposal(Proposal { block, justification, signature }).into()];
        messages.extend(prepares);
        messages
    }
}
