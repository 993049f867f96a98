//! The nouns of the protocol and their byte layouts.
#![doc(hidden)]

mod archive;
mod batch;
mod block;
mod change;
mod committed;
mod committee;
mod delivery;
mod digests;
mod epoch;
mod genesis;
mod invalid;
mod limits;
mod message;
mod moonshot;
mod numbers;
mod parameters;
mod proof;
mod statement;
mod verifier;
mod vote;

pub use archive::*;
pub use batch::*;
pub use block::*;
pub use change::*;
pub use committed::*;
pub use committee::*;
pub use delivery::*;
pub use digests::*;
pub use epoch::*;
pub use genesis::*;
pub use invalid::*;
pub use limits::*;
pub use message::*;
pub use moonshot::*;
pub use numbers::*;
pub use parameters::*;
pub use proof::*;
pub use statement::*;
pub use verifier::*;
pub use vote::*;
