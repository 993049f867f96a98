//! A proof as clients are sent it.

use suprabft_chain::Protocol;
use suprabft_crypto::codec::Codec;
use suprabft_proto::Proof;
use suprabft_storage::Store;

/// Under the name of the protocol that the chain in `store` runs.
pub fn to_proto(store: &Store, proof: &impl Codec) -> Proof {
    match store.genesis().protocol {
        Protocol::Moonshot => Proof::moonshot(proof.encode()),
        Protocol::Pactus => Proof::pactus(proof.encode()),
    }
}
