//! The interface between a replica and the application that it replicates. It does no I/O.
//!
//! Programs get these items from `suprabft-node` and `suprabft-client`, which export them.

mod application;
mod block;
mod change;

pub use application::{Application, Fault, NoAnswer, Outcome, State};
pub use block::{Block, Transaction};
pub use change::Change;
