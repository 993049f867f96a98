//! The protocol, with no I/O, clock, thread or randomness of its own.
//!
//! An [`Engine`] decides which blocks commit, and the [`Mempool`] gets hold of them. The [`Replica`]
//! joins the two. A driver checks each message with a [`MessageVerifier`], hands it to the replica,
//! and carries out the [`Effects`] that come back. The daemon and the simulator are two such
//! drivers.
//!
//! This crate is internal to suprabft.
#![doc(hidden)]

mod any_engine;
mod double_sign;
mod effects;
mod engine;
mod event;
pub mod mempool;
mod message;
pub mod moonshot;
mod output;
pub mod pactus;
mod penalty;
mod quantile;
mod replica;
mod request;
pub mod results;
mod rounds;
mod state;
mod status;
mod suspect;
mod timing;
mod write;

pub use effects::{Effects, Synced, Write};
pub use engine::{Availability, BlockId, Blocks, Engine, Needs, Payload};
pub use event::{EnteredOn, Event, Rule, TimeoutCause};
pub use mempool::Mempool;
pub use message::{EngineMessage, Message, MessageVerifier, Verified};
pub use output::{Output, To};
pub use replica::{Input, Replica};
pub use request::{MAX_DIGESTS, Request};
pub use rounds::{Pacemaker, WINDOW};
pub use state::{Usage, VotingState};
pub use status::{EngineStatus, Status};
pub use suspect::{Slowness, Suspect};
pub use timing::{Now, Timing};
pub use write::Unsynced;
