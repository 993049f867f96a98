//! Reaching the replicas, and choosing which to ask.

mod authority;
mod failover;
mod replica;
mod resolver;

pub(crate) use failover::{PATIENCE, Purpose, Replicas, Tour};
pub(crate) use replica::{Replica, Settings};
pub use resolver::Resolver;
