//! What can be done to a simulated cluster from outside.

use bytes::Bytes;

use crate::network::Weather;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// As by SIGKILL: what was written survives, and peers see the links close.
    Crash,
    /// Any tail of the unsynced writes is lost, and peers hear nothing.
    PowerCut,
    /// The same, but in the middle of the node's next sync.
    PowerCutInSync,
    /// The whole disk is lost, so the node must rejoin.
    DiskLoss,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Submit(usize, Bytes),
    Stop(usize, Stop),
    /// Starts the node if it is stopped, and resumes it if it is paused.
    Start(usize),
    Pause(usize),
    /// Nodes reach each other only if some group has both.
    Partition(Vec<Vec<usize>>),
    /// Adds a one-way cut.
    Cut {
        from: Vec<usize>,
        to: Vec<usize>,
    },
    /// With `reconnect`, the nodes are told that their links are back.
    Heal {
        reconnect: bool,
    },
    Weather(Weather),
    /// Sets how far the node's wall clock is ahead, in milliseconds.
    Skew(usize, i64),
    /// Gives the node a change to these weights, one for each key, signed by its whole committee.
    Change(usize, Vec<u64>),
}
