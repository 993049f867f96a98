//! Heterogeneous Paxos, with its acceptors as real processes.

mod commands;
mod faults;
mod guards;
mod support;
