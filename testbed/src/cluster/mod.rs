//! A local cluster, and what can be done to it.

mod control;
mod membership;
mod network;
mod scratch;

pub use control::{Cluster, NodeStatus};
pub use scratch::Scratch;
