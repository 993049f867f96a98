//! Quorum certificates.

use suprabft_crypto::struct_codec;

use crate::{
    BlockDigest, Epoch, EpochInfo, Header, Invalid, Kind, Round, Signatures, Statement, Verifier,
    ensure,
};

/// A quorum of prepares of one kind for one block.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Qc {
    /// The header's epoch, except in the unsigned QC of an epoch's root.
    pub epoch: Epoch,
    pub kind: Kind,
    pub header: Header,
    pub signatures: Signatures,
}
struct_codec!(Qc { epoch, kind, header, signatures });

impl Qc {
    /// The root of an epoch counts as certified in round 0, without a signature.
    pub fn of_root(epoch: &EpochInfo) -> Self {
        Self { epoch: epoch.number, ..Self::unsigned(&epoch.root) }
    }

    pub(crate) fn unsigned(header: &Header) -> Self {
        Self {
            epoch: header.epoch,
            kind: Kind::Normal,
            header: header.clone(),
            signatures: Signatures::default(),
        }
    }

    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.epoch == verifier.epoch().number, Invalid::Epoch)?;
        if self.header == verifier.epoch().root {
            return ensure(self.signatures.is_empty(), Invalid::Signer);
        }
        verifier.header(&self.header)?;
        verifier.signed_by_quorum(Statement::Prepare(self.kind, self.block()), &self.signatures)
    }

    pub fn round(&self) -> Round {
        self.header.round_in(self.epoch)
    }

    pub fn block(&self) -> BlockDigest {
        self.header.digest()
    }
}
