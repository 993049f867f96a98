//! The Pactus engine. `docs/pactus.md` numbers its rules P1 to P12, and the code cites them.
//!
//! `safety` alone signs, and says what may be signed; `justification` says what each vote must
//! carry. `voter` and `timer` say what is worth signing, and when. `machine` owns all the parts, and
//! is the only one that changes them.

mod certificates;
mod heard;
mod justification;
mod machine;
mod message;
mod safety;
mod state;
mod tally;
mod timer;
mod unrecorded;
mod verify;
mod vote;
mod voter;

pub use certificates::{ChangeCertificate, RoundOutcome, StepCertificate};
pub use machine::Pactus;
pub use message::{Message, Proposal};
pub use safety::Safety;
pub use state::VotingState;
pub(crate) use unrecorded::lowest_unrecorded;
pub(crate) use verify::Frontier;
pub use verify::verify;
pub use vote::{Cast, Keep, SignedKeep, Slot, Vote};
