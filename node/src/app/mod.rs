//! The replicated application: the thread that runs it behind the chain, and the ways to ask it.

mod calls;
mod execution;
mod executor;
mod exports;
mod open;
mod outcome_limit;
mod pace;
mod progress;
pub mod supervisor;

pub use calls::{APPLICATION_THREADS, Calls, Check, Estimate};
pub use executor::{Executor, Voted};
pub use exports::{Export, Exports};
pub use open::{Choice, Opened, open};
pub use pace::Pace;
pub use progress::ExecutionProgress;
