//! Wait-free randomised agreement on a bit among threads, after Aspnes and Herlihy.
//!
//! It uses no lock and no clock. Any number of the threads may stop for ever at any point, and each
//! that goes on decides with probability 1. All decide the same bit, which one of them proposed.
//!
//! ```
//! use suprabft_shared_memory::Consensus;
//!
//! let mut threads = Vec::new();
//! for (proposer, input) in Consensus::among(3)?.proposers().into_iter().zip([true, false, true]) {
//!     threads.push(std::thread::spawn(move || proposer.propose(input)));
//! }
//! let mut decided = Vec::new();
//! for thread in threads {
//!     decided.push(thread.join().unwrap()?.value);
//! }
//! assert!(decided == [true; 3] || decided == [false; 3]);
//! # Ok::<(), suprabft_shared_memory::Error>(())
//! ```

mod adversary;
mod atomics;
mod coin;
mod consensus;
mod distribution;
mod error;
mod memory;
#[cfg(test)]
mod ordering;
mod process;
mod register;
mod solver;
mod trials;

pub use consensus::{Consensus, Decision, Proposer};
pub use error::Error;

/// For the `suprabft` binary and the tests.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        coin::Toss,
        distribution::Summary,
        memory::{Memory, PlainMemory, Shape},
        process::{Phase, Process},
        register::{Register, Round},
        solver::{Solution, solve},
        trials::{Report, Scheduler, Trials},
    };
}
