//! The methods of the client, by what they are about.

pub(crate) mod agreement;
mod block_check;
mod blocks;
mod committee;
mod outcomes;
mod proofs;
mod status;
mod stream;
mod submit;
mod window;
mod witnessed;
