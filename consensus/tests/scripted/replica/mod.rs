//! The engine and the mempool together.

mod double_signing;
mod fetching;
mod harness;
mod leading;
mod preparing;
mod restarting;
mod skipping;
