//! The methods of the client, by what they are about.

mod block_check;
pub(crate) mod blocks;
mod committee;
pub(crate) mod feed;
mod legacy;
mod outcomes;
mod proofs;
mod status;
mod stream;
mod submit;
mod window;
