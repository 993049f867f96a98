//! What the validators of Pactus say to each other.

use std::ops::RangeInclusive;

use suprabft_chain::{Block, ValidatorIndex};
use suprabft_crypto::{Signature, enum_codec, struct_codec};

use super::{
    certificates::{RoundOutcome, StepCertificate},
    vote::{Slot, Vote},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Proposal(Proposal),
    Vote(Vote),
    NextStep(StepCertificate),
    NextRound(RoundOutcome),
}
enum_codec!(Message {
    16 => Proposal(proposal),
    17 => Vote(vote),
    18 => NextStep(certificate),
    19 => NextRound(outcome),
});

impl Message {
    pub(crate) const TAGS: RangeInclusive<u8> = 16..=19;

    /// Who signed it, if it is a proposal or a vote.
    pub fn signer(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Proposal(proposal) => Some(proposal.block.header.proposer),
            Self::Vote(Vote { by: (index, _), .. }) => Some(*index),
            Self::NextStep(_) | Self::NextRound(_) => None,
        }
    }

    /// The slot that its sender is in.
    pub fn slot(&self) -> Slot {
        match self {
            Self::Proposal(proposal) => Slot::of(&proposal.block.header),
            Self::Vote(vote) => vote.slot,
            Self::NextStep(certificate) => certificate.slot,
            Self::NextRound(outcome) => outcome.next_slot(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    pub block: Block,
    /// Of the round before.
    pub outcome: RoundOutcome,
    pub signature: Signature,
}
struct_codec!(Proposal { block, outcome, signature });
