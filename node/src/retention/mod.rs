//! Keeping no more of the chain than `retain` says.
//!
//! `policy` works out the lowest height to keep, and `pruner` is the thread that acts on it.

mod policy;
mod pruner;

pub use pruner::Pruner;
