//! What a snapshot consists of, and a validator's word for that.

use suprabft_crypto::{Hash, Signature, Signer, sha256, struct_codec, tagged};

use crate::{Committed, GenesisDigest, Header, Peaks, Statement};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The last block that the snapshot covers.
    pub block: Header,
    /// Of the result headers up to that block's.
    pub results: Peaks,
    /// The SHA-256 of each chunk of remembered ids, and of each chunk of the application's state.
    pub ids: Vec<Hash>,
    pub state: Vec<Hash>,
}
struct_codec!(Manifest { block, results, ids, state });

impl Manifest {
    /// By the number of the chunk.
    pub fn chunks(&self) -> impl Iterator<Item = &Hash> {
        self.ids.iter().chain(&self.state)
    }

    /// `genesis` is the digest of the file now in use, so no offer outlives a recovery.
    pub(super) fn signed_bytes(&self, genesis: GenesisDigest) -> Vec<u8> {
        Statement::Snapshot(sha256(&tagged("snapshot", self))).bytes(genesis, self.block.epoch)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotOffer {
    pub manifest: Manifest,
    /// The manifest's block, with its commit proof.
    pub anchor: Committed,
    pub signature: Signature,
}
struct_codec!(SnapshotOffer { manifest, anchor, signature });

impl SnapshotOffer {
    pub fn sign(
        manifest: Manifest,
        anchor: Committed,
        signer: &dyn Signer,
        genesis: GenesisDigest,
    ) -> Self {
        Self { signature: signer.sign(&manifest.signed_bytes(genesis)), manifest, anchor }
    }
}
