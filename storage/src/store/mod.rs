//! The chain, the batches and the voting state: all that consensus writes.
//!
//! `tables` joins the database to the journal, and `keys` says what it holds. `records` makes its
//! changes, `chain` reads it, and `pruning` and `upkeep` give space back. `watch` notices lost files.

mod chain;
mod keys;
mod pruning;
mod records;
mod tables;
mod upkeep;
mod watch;

pub use chain::Store;
pub use records::BatchSummary;
pub use tables::SegmentLimits;
pub use watch::StoreWatch;
