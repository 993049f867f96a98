//! The nouns of the protocol and their byte layouts. Nothing here has been verified.

mod batch;
mod block;
mod committee;
mod epoch;
mod evidence;
mod message;
mod numbers;
mod vote;

pub use {
    batch::*, block::*, committee::*, epoch::*, evidence::*, message::*, numbers::*, vote::*,
};
