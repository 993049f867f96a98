//! Links between replicas.
//!
//! A replica dials each peer twice, once for each [`Lane`], and only ever sends on what it dialled.
//! Any message may be dropped; the protocol repeats and fetches what matters.

mod answers;
mod inbound;
mod lane;
mod link;
mod links;
mod outbound;
mod peer_admission;
mod queue;
mod receiver;
mod requests;

pub use answers::Answerer;
pub use inbound::{caller_of, serve};
pub use lane::Lane;
pub use link::Dropped;
pub use links::{Links, Roster};
pub use outbound::{Dialler, NO_ADDRESS};
pub use peer_admission::PeerAdmission;
pub use receiver::Receiver;

/// Replicas link only if they have the same. Raise it with any change to what they send each other, or
/// to which blocks they vote for. Releases that name no number count as 1.
pub const PROTOCOL_NUMBER: u32 = 2;
