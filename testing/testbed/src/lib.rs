//! Local clusters of real processes, and what can be done to them: link faults, chaos and load.
//!
//! This crate is internal to suprabft; use it through the command line.
#![doc(hidden)]

mod acceptors;
mod alarm;
pub mod bench;
pub mod chaos;
mod chart;
mod cluster;
mod delay;
mod layout;
mod links;
mod ports;
mod process;
mod regions;
pub mod relay;
pub mod web;

pub use acceptors::{AcceptorPlan, LocalAcceptors};
pub use cluster::{Cluster, LosesBlocks, NodeStatus, Scratch, allocated};
pub use delay::pump;
pub use layout::{Member, Plan};
pub use links::{Cut, DegradedLink, LinkFaults, Partition};
pub use process::State;
pub use regions::Regions;
