//! What the simulator knows of Moonshot: how to judge its votes, and how to forge them.

mod forger;
mod liar;
mod referee;

pub use forger::Forger;
pub use liar::Liar;
pub use referee::MoonshotReferee;
