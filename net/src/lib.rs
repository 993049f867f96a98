//! What all ports and links have in common: listening, limits on connections, TLS between keys,
//! and gRPC on a socket.
//!
//! This crate is internal to suprabft.
#![doc(hidden)]

pub mod connections;
pub mod grpc;
mod host;
mod identity;
pub mod listener;
mod resolver;
mod slots;
pub mod socket;
pub mod tls;
mod trouble;
mod warning;

pub use host::{AllowedHosts, is_direct_to_loopback};
pub use identity::Identity;
pub use resolver::Resolver;
pub use trouble::explain;
pub use warning::Warning;
