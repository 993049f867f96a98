//! Pipelined Moonshot.

pub mod pacemaker;
pub mod safety;
pub mod tally;
