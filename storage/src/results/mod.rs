//! What executing each block has done: its outcomes, its result header, and the certificates.

mod database;
mod history;
mod outcomes;

pub use database::Results;
pub use history::StoredHeader;
pub use outcomes::{BlockResults, StoredOutcome};
