//! Proofs that can be checked with the genesis alone.

use suprabft_crypto::{merkle, struct_codec};

use crate::{
    BatchHeader, CommitProof, EpochChange, EpochMark, Header, Invalid, PayloadDigest, TxId,
    Verifier, ensure,
};

/// Shows who took over from an epoch's committee.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EpochProof {
    pub change: EpochChange,
    pub commit: CommitProof,
}
struct_codec!(EpochProof { change, commit });

impl EpochProof {
    /// Checks the proof in the epoch that it ends, and returns the verifier of the next.
    pub fn verify(&self, verifier: &Verifier) -> Result<Verifier, Invalid> {
        self.commit.verify(verifier)?;
        ensure(
            self.commit.header.mark == EpochMark::Last(self.change.digest()),
            Invalid::EpochMark,
        )?;
        Ok(verifier.successor(&self.commit.header, &self.change))
    }
}

/// Shows that some transactions of one batch are in a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inclusion {
    pub batch: BatchHeader,
    /// From the transaction ids to the batch's root.
    pub in_batch: merkle::Path,
    /// From the batch's digest to the block's payload.
    pub in_block: merkle::Path,
}
struct_codec!(Inclusion { batch, in_batch, in_block });

impl Inclusion {
    /// `ids` has one id for each position of the path in the batch.
    pub fn verify(&self, ids: &[TxId], block: &Header) -> Result<(), Invalid> {
        let batch_root = self.in_batch.root(ids.iter().map(|id| id.0));
        ensure(batch_root == Some(self.batch.root), Invalid::Path)?;
        ensure(self.in_batch.width == self.batch.count, Invalid::Path)?;

        let payload_root = self.in_block.root([self.batch.digest().0].into_iter());
        let payload_root = payload_root.ok_or(Invalid::Path)?;
        let payload = PayloadDigest::from_root(self.in_block.width, payload_root);
        ensure(payload == block.payload, Invalid::Path)
    }
}

/// Shows that many transactions are in one committed block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceiptsProof {
    pub commit: CommitProof,
    pub inclusions: Vec<Inclusion>,
}
struct_codec!(ReceiptsProof { commit, inclusions });

impl ReceiptsProof {
    /// `ids` are distinct, and in the order of the block.
    pub fn verify(&self, mut ids: &[TxId], verifier: &Verifier) -> Result<(), Invalid> {
        self.commit.verify(verifier)?;
        let rule = verifier.epoch().replay_rule(&self.commit.header);
        for inclusion in &self.inclusions {
            ensure(!inclusion.batch.has_expired(&rule), Invalid::Expired)?;
            let covered = ids.split_off(..inclusion.in_batch.positions.len());
            inclusion.verify(covered.ok_or(Invalid::Path)?, &self.commit.header)?;
        }
        ensure(ids.is_empty(), Invalid::Path)
    }
}
