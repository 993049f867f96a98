//! A block of the chain, as it is stored and served.

use suprabft_crypto::struct_codec;

use crate::{Block, CommitProof, Invalid, Verifier, ensure};

/// A block of the chain. The highest of those that committed together carries their proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committed {
    pub block: Block,
    pub proof: Option<CommitProof>,
}
struct_codec!(Committed { block, proof });

impl Committed {
    /// Checks the block, and its proof if it has one.
    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        if let Some(proof) = &self.proof {
            ensure(proof.header == self.block.header, Invalid::BrokenRun)?;
            proof.verify(verifier)?;
        }
        verifier.block(&self.block)
    }
}
