//! A mock replica forges each part of an answer in turn. The client says so, and moves to another.

mod answers;
mod calls;
#[path = "../chain/mod.rs"]
mod chain;
mod commits;
mod harness;
mod mock;
mod recording;
mod story;
mod truth;
