//! A mock replica forges each part of an answer in turn. The client says so, and moves to another.

mod answers;
mod calls;
#[path = "../chain/mod.rs"]
mod chain;
mod changes;
mod commits;
mod harness;
mod legacy;
mod mock;
mod mutations;
mod mutator;
mod proof_files;
mod recording;
mod results;
mod story;
mod truth;
