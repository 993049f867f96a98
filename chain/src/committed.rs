//! A block of the chain, as it is stored and served.

use suprabft_crypto::struct_codec;

use crate::*;

/// A block of the chain. The highest of those that committed together carries their proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committed {
    pub block: Block,
    pub proof: Option<CommitProof>,
}
struct_codec!(Committed { block, proof });
