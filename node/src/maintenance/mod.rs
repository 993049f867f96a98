//! What operators do to a replica's data: backing it up, restoring it, and recovering the chain.
//!
//! None of these deletes a block or a vote, and each can be interrupted and run again.

mod accepted;
pub mod adopt;
pub mod backup;
pub mod copy;
mod folders;
pub mod restore;
pub mod salvage;
