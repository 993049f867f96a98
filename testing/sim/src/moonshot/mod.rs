//! What the simulator knows of Moonshot: how to judge its votes, and how to forge them.

mod checker;
mod forger;
mod liar;

pub use checker::MoonshotChecker;
pub use forger::Forger;
pub use liar::Liar;
