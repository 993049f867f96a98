//! Mock replicas that are busy, slow, boundless or out of date, and what the client makes of them.

mod block_size;
#[path = "../chain/mod.rs"]
mod chain;
mod epochs;
mod mock;
mod outcomes;
mod refusals;
mod responses;
mod sending;
