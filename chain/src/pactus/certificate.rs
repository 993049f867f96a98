//! Votes for one block, and which of them commit it.

use suprabft_crypto::{enum_codec, struct_codec};

use crate::{
    Ballot, BlockDigest, Choice, Committee, Epoch, EpochInfo, EpochMark, Header, Invalid, Round,
    Signatures, Statement, Step, Verifier, Weight, ensure,
};

/// Whose votes a certificate holds. Each shows that someone honest has checked and stored the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Support {
    /// Precommits of every validator.
    Unanimous,
    /// A quorum of Keep pre-votes.
    Keeps(Step),
    /// A quorum of Backs.
    Backs,
    /// A weak quorum of precommits.
    Precommits,
}
// The tags go on from those of Moonshot's kinds, which stand in the same place of a certificate.
enum_codec!(Support { 3 => Unanimous, 4 => Keeps(step), 5 => Backs, 6 => Precommits });

impl Support {
    /// P7.
    pub fn commits(self) -> bool {
        matches!(self, Self::Unanimous | Self::Keeps(_))
    }

    pub fn choice(self, block: BlockDigest) -> Choice {
        match self {
            Self::Unanimous | Self::Precommits => Choice::Precommit(block),
            Self::Keeps(step) => Choice::Keep(step, block),
            Self::Backs => Choice::Back(block),
        }
    }

    pub fn needed(self, committee: &Committee) -> Weight {
        match self {
            Self::Unanimous => committee.total_weight(),
            Self::Keeps(_) | Self::Backs => committee.quorum(),
            Self::Precommits => committee.weak_quorum(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockCertificate {
    /// The header's epoch, except in the unsigned certificate of an epoch's root.
    pub epoch: Epoch,
    pub support: Support,
    pub header: Header,
    pub signatures: Signatures,
}
struct_codec!(BlockCertificate { epoch, support, header, signatures });

impl BlockCertificate {
    pub fn new(support: Support, header: Header, signatures: Signatures) -> Self {
        Self { epoch: header.epoch, support, header, signatures }
    }

    /// The root of an epoch counts as committed in round 0, without a signature.
    pub fn of_root(epoch: &EpochInfo) -> Self {
        Self { epoch: epoch.number, ..Self::unsigned(&epoch.root) }
    }

    pub(crate) fn unsigned(header: &Header) -> Self {
        Self::new(Support::Unanimous, header.clone(), Signatures::default())
    }

    pub fn round(&self) -> Round {
        self.header.round_in(self.epoch)
    }

    pub fn ballot(&self) -> Ballot {
        Ballot::at(&self.header, self.support.choice(self.header.digest()))
    }

    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.epoch == verifier.epoch().number, Invalid::Epoch)?;
        verifier.header(&self.header)?;
        ensure(self.header.mark != EpochMark::AfterLast, Invalid::AfterLast)?;
        let needed = self.support.needed(&verifier.epoch().committee);
        verifier.signed_by_weight(needed, Statement::Ballot(self.ballot()), &self.signatures)
    }
}
