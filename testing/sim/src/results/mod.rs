//! Certified results, behind the simulated replicas.
//!
//! Each node runs the real rules for speculation and certificates on a small application. They have
//! their own random numbers and never touch the replica, so a seed orders the same blocks without them.

mod application;
mod checker;
mod executor;
mod liar;

pub use application::Input;
pub use checker::Checker;
pub use executor::Executor;
pub use liar::twist;
