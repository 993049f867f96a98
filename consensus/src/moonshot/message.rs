//! Proposals, votes, and the certificate that timeouts add up to. The QC is in `suprabft-chain`,
//! since proofs are made of it.

use std::sync::Arc;

use suprabft_chain::{Block, Epoch, Exhibit, Header, Kind, Qc, Round, ValidatorIndex};
use suprabft_crypto::{Signature, enum_codec, struct_codec};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Proposal(Proposal),
    Prepare(Prepare),
    Timeout(Timeout),
    Qc(Qc),
    Tc(Tc),
    /// The sender has no certificate for this round, and asks for QCs.
    Lacking(Epoch, Round),
}
enum_codec!(Message {
    0 => Proposal(proposal),
    1 => Prepare(prepare),
    2 => Timeout(timeout),
    3 => Qc(qc),
    4 => Tc(tc),
    15 => Lacking(epoch, round),
});

impl Message {
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Proposal(proposal) => proposal.block.header.epoch,
            Self::Prepare(prepare) => prepare.header.epoch,
            Self::Timeout(timeout) => timeout.lock.epoch,
            Self::Qc(qc) => qc.epoch,
            Self::Tc(tc) => tc.qc.epoch,
            Self::Lacking(epoch, _) => *epoch,
        }
    }

    /// Who signed it, if it is a proposal or a vote.
    pub fn signer(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Proposal(proposal) => Some(proposal.block.header.proposer),
            Self::Prepare(prepare) => Some(prepare.signer),
            Self::Timeout(timeout) => Some(timeout.signer),
            Self::Qc(_) | Self::Tc(_) | Self::Lacking(..) => None,
        }
    }

    pub fn round(&self) -> Round {
        match self {
            Self::Proposal(proposal) => proposal.block.header.round,
            Self::Prepare(prepare) => prepare.header.round,
            Self::Timeout(timeout) => timeout.round,
            Self::Qc(qc) => qc.round(),
            Self::Tc(tc) => tc.round,
            Self::Lacking(_, round) => *round,
        }
    }
}

/// What entitles a leader to extend a block's parent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Justification {
    Optimistic,
    Normal(Qc),
    /// The QC of the parent travels as the TC's, which may be higher than the TC needs.
    Fallback(Tc),
}
enum_codec!(Justification { 0 => Optimistic, 1 => Normal(qc), 2 => Fallback(tc) });

impl Justification {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Optimistic => Kind::Optimistic,
            Self::Normal(_) => Kind::Normal,
            Self::Fallback(_) => Kind::Fallback,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    pub block: Block,
    pub justification: Justification,
    pub signature: Signature,
}
struct_codec!(Proposal { block, justification, signature });

/// A vote for one block. It carries the header, so that any quorum of them makes a QC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prepare {
    pub kind: Kind,
    pub header: Header,
    pub signer: ValidatorIndex,
    pub signature: Signature,
}
struct_codec!(Prepare { kind, header, signer, signature });

/// A validator's word that it gave up on a round, and how high it was locked then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timeout {
    pub round: Round,
    pub lock: Qc,
    pub signer: ValidatorIndex,
    pub signature: Signature,
}
struct_codec!(Timeout { round, lock, signer, signature });

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TcVote {
    pub signer: ValidatorIndex,
    pub lock_round: Round,
    pub signature: Signature,
}
struct_codec!(TcVote { signer, lock_round, signature });

/// A quorum of timeouts for one round, with a QC at least as high as any of their locks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tc {
    pub round: Round,
    /// Ascending by validator index.
    pub votes: Arc<Vec<TcVote>>,
    pub qc: Qc,
}
struct_codec!(Tc { round, votes, qc });

impl Tc {
    pub fn highest_lock_round(&self) -> Round {
        self.votes.iter().map(|vote| vote.lock_round).max().unwrap_or_default()
    }
}

impl From<&Prepare> for Exhibit {
    fn from(prepare: &Prepare) -> Self {
        Self { kind: prepare.kind, header: prepare.header.clone(), signature: prepare.signature }
    }
}

impl From<&Proposal> for Exhibit {
    fn from(proposal: &Proposal) -> Self {
        let Proposal { block, justification, signature } = proposal;
        Self { kind: justification.kind(), header: block.header.clone(), signature: *signature }
    }
}
