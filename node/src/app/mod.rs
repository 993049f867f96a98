//! The replicated application: the thread that runs it behind the chain, and the ways to ask it.

mod application;
mod calls;
mod divergence;
mod executor;
mod kv;
mod open;
mod progress;

pub use application::Application;
pub use calls::{APPLICATION_THREADS, Calls, Check};
pub use divergence::Comparisons;
pub use executor::Executor;
pub use open::{Opened, open};
pub use progress::Progress;
