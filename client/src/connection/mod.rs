//! Reaching the replicas, and choosing which to ask.

mod authority;
mod clock;
mod failover;
mod replica;
mod resolver;

pub(crate) use clock::Moment;
pub(crate) use failover::{PATIENCE, Purpose, Replicas, Tour};
pub(crate) use replica::{Replica, Settings};
pub use resolver::Resolver;
