//! End-to-end tests: the real binary, as real processes, on loopback.
//!
//! `E2E_PROTOCOL=pactus` gives their clusters that engine.

mod abci;
mod abuse;
mod answers;
mod application;
mod backup;
mod certificates;
mod client_port;
mod clocks;
mod cluster;
mod connections;
mod disk;
mod engines;
mod errors;
mod hostile_peer;
mod hpaxos;
mod interruptions;
mod isolation;
mod journal;
mod json;
mod left_out;
mod libraries;
mod links;
mod membership;
mod memory;
mod mistakes;
mod names;
mod operations;
mod pruning;
mod recovery;
mod release;
mod reload;
mod restore;
mod runbooks;
mod shared_memory;
mod slow_links;
mod slowness;
mod snapshots;
mod stalled_disk;
mod start;
mod store;
mod stuck;
mod support;
mod tools;
mod window;
