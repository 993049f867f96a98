//! End-to-end tests: the real binary, as real processes, on loopback.

mod abuse;
mod answers;
mod application;
mod backup;
mod certificates;
mod client_port;
mod cluster;
mod connections;
mod disk;
mod errors;
mod hostile_peer;
mod links;
mod membership;
mod memory;
mod names;
mod operations;
mod release;
mod reload;
mod slow_links;
mod slowness;
mod stalled_disk;
mod start;
mod stuck;
mod support;
mod tools;
mod upgrade;
