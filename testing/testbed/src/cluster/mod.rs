//! A local cluster, and what can be done to it.

mod handle;
mod membership;
mod network;
mod recovery;
mod scratch;
mod signals;
mod start;
mod status;

pub use handle::{Cluster, allocated};
pub use recovery::LosesBlocks;
pub use scratch::Scratch;
pub use status::NodeStatus;
