//! Reaching the replicas, and choosing which to ask.

mod address;
mod authority;
mod clock;
mod diagnosis;
mod failover;
mod replica;
mod replicas;
mod tokens;
mod transport;

pub(crate) use clock::Moment;
pub(crate) use failover::{ATTEMPT_TIMEOUT, Purpose, Tour};
pub(crate) use replica::{Replica, Settings};
pub(crate) use replicas::Replicas;
pub(crate) use tokens::Tokens;
