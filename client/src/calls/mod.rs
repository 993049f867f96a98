//! The methods of the client, by what they are about.

mod blocks;
mod committee;
pub mod outcomes;
mod proofs;
mod status;
pub mod stream;
mod submit;
