//! The protocol, with no I/O, clock, thread or randomness of its own.
//!
//! A driver checks each message with a [`Verifier`], hands it to the [`Replica`], and carries out
//! the [`Effects`] that come back. The daemon and the simulator are two such drivers.
//! `docs/protocol.md` numbers the rules R1 to R10, and the code cites them.
//!
//! This crate is internal to suprabft. What programs may rely on is re-exported by
//! `suprabft-client` and `suprabft-node`.
#![doc(hidden)]

mod effects;
mod event;
mod moonshot;
mod replica;
mod supply;

pub use effects::{Disk, Effects, Record, Synced, To, Unsynced, Write};
pub use event::{Event, TimeoutCause};
pub use moonshot::{
    pacemaker::{Now, Timing},
    safety::{Safety, Signed, VotingState},
};
pub use replica::{Input, Replica, Saved};
pub use supply::{
    peers::PeerView,
    pool::{HeldBatch, MAX_OWN_BYTES, MIN_BATCH_CHARGE},
};
use suprabft_chain as types;
pub use types::*;
