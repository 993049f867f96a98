//! The nouns of the protocol and their byte layouts.
#![doc(hidden)]

mod archive;
mod batch;
mod block;
mod committee;
mod epoch;
mod evidence;
mod message;
mod numbers;
mod proof;
mod verify;
mod vote;

pub use archive::*;
pub use batch::*;
pub use block::*;
pub use committee::*;
pub use epoch::*;
pub use evidence::*;
pub use message::*;
pub use numbers::*;
pub use proof::*;
pub use verify::*;
pub use vote::*;
