//! Links between replicas.
//!
//! A replica dials each peer twice, once for each [`Lane`], and only ever sends on what it dialled.
//! Any message may be dropped; the protocol repeats and fetches what matters.

mod admission;
mod answers;
mod comparing;
mod inbound;
mod lane;
mod link;
mod links;
mod outbound;
mod proxy;
mod queue;
mod receiver;
mod requests;

pub use admission::Admission;
pub use answers::Answerer;
pub use comparing::Comparer;
pub use inbound::{caller_of, serve};
pub use lane::Lane;
pub use link::Dropped;
pub use links::{Links, Roster};
pub use outbound::{Dialler, NO_ADDRESS};
pub use receiver::Receiver;
