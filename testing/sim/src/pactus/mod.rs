//! What the simulator knows of Pactus: how to judge its votes, and how to forge them.

mod arsenal;
mod checker;
mod forger;
mod liar;

pub use arsenal::{Arsenal, Forgery};
pub use checker::PactusChecker;
pub use forger::Forger;
pub use liar::Liar;
