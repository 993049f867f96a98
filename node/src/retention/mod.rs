//! Keeping no more of the chain than `retain` says.
//!
//! `horizon` works out the lowest height to keep, and `pruner` is the thread that acts on it.

mod horizon;
mod pruner;

pub use pruner::Pruner;
