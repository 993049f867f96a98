//! Reaching the replicas, and choosing which to ask.

mod authority;
pub mod failover;
pub mod replica;
pub mod resolver;
