//! The rules, R1 to R6 of `docs/hpaxos.md`. They have no I/O, clock or randomness.
//!
//! [`Acceptor`] takes messages and the time, and gives what to store and then to send. It hands
//! each message to its `instance`, in which `voter` alone makes promises and votes.

mod acceptor;
mod choice;
mod credentials;
mod heard;
mod instance;
mod leader;
mod message;
mod verify;
mod voter;

pub use acceptor::{Acceptor, Archive, Record, Refusal};
pub use choice::choose;
pub use credentials::Credentials;
pub use instance::{Recipient, Saved};
pub use message::{
    Body, Candidate, Certificate, MAX_MESSAGE_BYTES, Message, Promise, Proposal, Signed, Vote,
};
pub use verify::check_proof;
pub use voter::Voter;
