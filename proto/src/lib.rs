//! The code generated from the `.proto` files of package `suprabft.v1`.
//!
//! Those files are the stable interface. This crate is internal: a new field changes its structs.
#![doc(hidden)]

use prost::bytes::Bytes;

tonic::include_proto!("suprabft.v1");

/// The descriptors of the client interface, for reflection.
pub const CHAIN_DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("chain");

impl Proof {
    pub fn moonshot(encoding: Vec<u8>) -> Self {
        Self { protocol: Some(proof::Protocol::Moonshot(encoding.into())) }
    }

    pub fn pactus(encoding: Vec<u8>) -> Self {
        Self { protocol: Some(proof::Protocol::Pactus(encoding.into())) }
    }

    /// Empty if the proof is of a protocol that this version does not know. The encoding itself shows
    /// whose it is.
    pub fn into_encoding(self) -> Bytes {
        match self.protocol {
            Some(proof::Protocol::Moonshot(encoding) | proof::Protocol::Pactus(encoding)) => {
                encoding
            }
            None => Bytes::new(),
        }
    }
}

/// The metadata with which a client and a replica find that a recovery lies between their genesis
/// files. `chain.proto` describes it.
pub mod recovery {
    pub const ORIGIN: &str = "suprabft-origin";
    pub const GENESIS: &str = "suprabft-genesis";
    pub const OUTDATED: &str = "suprabft-outdated";
    /// The two values of [`OUTDATED`].
    pub const CLIENT: &str = "client";
    pub const REPLICA: &str = "replica";
}

/// The metadata of a call for something that has been pruned.
pub const EARLIEST_HEIGHT: &str = "suprabft-earliest-height";

/// The metadata of a submission that is refused for its age. `chain.proto` describes it.
pub mod untimely {
    pub const CLOCK: &str = "suprabft-clock";
    pub const UNTAKEN: &str = "suprabft-untaken";
}
