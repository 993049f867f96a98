//! Keys, tagged digests, Merkle trees, and the fixed encoding that they cover.
//!
//! This crate is internal to suprabft. What programs may rely on is re-exported by
//! `suprabft-client` and `suprabft-node`.
#![doc(hidden)]

pub mod codec;
mod digest;
mod keys;
pub mod merkle;
mod scheme;
mod sha;
mod tabled;

pub use digest::{Hash, HexError, parse_hex, tagged};
pub use keys::{PublicKey, SecretKey, Signature, Signer};
pub use scheme::{Ed25519, Scheme};
pub use sha::{mask_sha_instructions, sha256, sha256_each};

pub mod reexport {
    //! What this crate's macros expand to.
    pub use bytes::Bytes;
    pub use hex;
    pub use serde;
}
