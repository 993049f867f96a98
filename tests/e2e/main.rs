//! End-to-end tests: the real binary, as real processes, on loopback.

mod abuse;
mod application;
mod client_port;
mod cluster;
mod disk;
mod errors;
mod hostile_peer;
mod links;
mod membership;
mod operations;
mod release;
mod support;
mod tools;
