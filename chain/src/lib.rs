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

pub use {
    archive::*, batch::*, block::*, committee::*, epoch::*, evidence::*, message::*, numbers::*,
    proof::*, verify::*, vote::*,
};
