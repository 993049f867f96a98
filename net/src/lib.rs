//! What all ports and links have in common: listening, limits on connections, TLS between keys,
//! and gRPC on a socket.
//!
//! This crate is internal to suprabft.
#![doc(hidden)]

pub mod grpc;
mod host;
mod identity;
pub mod listener;
pub mod socket;
pub mod tls;

pub use host::names_own_machine;
pub use identity::{Identity, explain};
