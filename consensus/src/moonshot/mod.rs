//! The Pipelined Moonshot engine. `docs/protocol.md` numbers its rules R1 to R10, and the code
//! cites them.
//!
//! `safety` alone signs, and says what may be signed. `voter` and `leader` say what is worth
//! signing now. `machine` owns all the parts, and is the only one that changes them.

mod certificates;
mod leader;
mod machine;
mod message;
mod repeater;
mod safety;
mod sharing;
mod tally;
mod unrecorded;
mod verify;
mod voter;

pub use machine::Moonshot;
pub use message::{Justification, Message, Prepare, Proposal, Tc, TcVote, Timeout};
pub use safety::{Safety, Signed, VotingState};
pub use tally::Tally;
pub(crate) use unrecorded::lowest_unrecorded;
pub(crate) use verify::{Frontier, verify};
