//! What a replica and its clients share above gRPC: the types that both print as JSON, and the file
//! of a proof.
//!
//! This crate is internal to suprabft. `suprabft-client` exports the items that are stable.

mod block_ref;
mod filter;
mod proof_file;
mod status;

pub use block_ref::BlockRef;
pub use filter::Filter;
pub use proof_file::{Claim, ProofFile};
pub use status::{Peer, PendingChange, Slow, SnapshotProgress, Status, Validator};
