//! What validators sign of a block's execution.

use bytes::Bytes;
use suprabft_crypto::{Hash, merkle, sha256, struct_codec, tagged};

use super::peaks::HistoryRoot;
use crate::{BlockDigest, Epoch, Height, Invalid, Signatures, Statement, Verifier, ensure};

pub const MAX_STATE_ROOT_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResultHeader {
    /// The block's. That epoch's committee signs the header.
    pub epoch: Epoch,
    pub height: Height,
    pub block: BlockDigest,
    /// The roots of the lists of [`DeliveryRun`](super::DeliveryRun)s,
    /// [`OutcomeRun`](super::OutcomeRun)s and [`ChangeLeaf`](super::ChangeLeaf)s.
    pub deliveries: Hash,
    pub outcomes: Hash,
    pub changes: Hash,
    /// The root of the application's state after the block, if it has one.
    pub state: Bytes,
    /// Of all earlier result headers.
    pub history: HistoryRoot,
    /// Reserved for the validators that the application asks for. It is empty.
    pub wanted_committee: Bytes,
}
struct_codec!(ResultHeader {
    epoch,
    height,
    block,
    deliveries,
    outcomes,
    changes,
    state,
    history,
    wanted_committee
});

impl ResultHeader {
    pub fn digest(&self) -> Hash {
        sha256(&tagged("result", self))
    }

    /// Its hash as a leaf of the history.
    pub fn leaf_hash(&self) -> Hash {
        merkle::leaf_hash(&self.digest())
    }

    pub fn statement(&self) -> Statement {
        Statement::Result(self.digest())
    }
}

/// A quorum's signatures for a result. The block need not have committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResultCertificate {
    pub header: ResultHeader,
    pub signatures: Signatures,
}
struct_codec!(ResultCertificate { header, signatures });

impl ResultCertificate {
    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.header.epoch == verifier.epoch().number, Invalid::Epoch)?;
        verifier.signed_by_quorum(self.header.statement(), &self.signatures)
    }
}
