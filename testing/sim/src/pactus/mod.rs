//! What the simulator knows of Pactus: how to judge its votes, and how to forge them.

mod arsenal;
mod forger;
mod liar;
mod referee;

pub use arsenal::{Arsenal, Forgery};
pub use forger::Forger;
pub use liar::Liar;
pub use referee::PactusReferee;
