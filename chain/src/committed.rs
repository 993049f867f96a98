//! A block of the chain, as it is stored and served.

use suprabft_crypto::struct_codec;

use crate::{Block, CommitProof, EpochProof, Invalid, Verifier, ensure};

/// A block of the chain. The highest of those that committed together carries their proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committed {
    pub block: Block,
    pub proof: Option<CommitProof>,
}
struct_codec!(Committed { block, proof });

impl Committed {
    /// `None` unless the block carries a change, and has its proof.
    pub fn epoch_proof(&self) -> Option<EpochProof> {
        let change = self.block.change.as_ref()?.change.clone();
        Some(EpochProof { change, commit: self.proof.clone()? })
    }

    /// Checks the block, and its proof if it has one.
    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        if let Some(proof) = &self.proof {
            ensure(proof.header == self.block.header, Invalid::BrokenRun)?;
            proof.verify(verifier)?;
        }
        verifier.block(&self.block)
    }
}
