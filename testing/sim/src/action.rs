//! What can be done to a simulated cluster from outside.

use std::time::Duration;

use bytes::Bytes;
use suprabft_chain::{Sending, TxId};

use crate::{network::Weather, pactus::Forgery};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// As by SIGKILL: what was written survives, and peers see the links close.
    Crash,
    /// Any tail of the unsynced writes is lost, and peers hear nothing.
    PowerCut,
    /// The same, but in the middle of the node's next sync.
    PowerCutInSync,
    /// The whole disk is lost, so the node must rejoin: from its backup, if it has one.
    DiskLoss,
    /// The same, but nothing tells the node. It must find out from its peers.
    SilentDiskLoss,
}

/// What one batch holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    pub transactions: u32,
    pub bytes_each: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Submit(usize, Bytes),
    /// In a metered run, has the node seal a batch that is known by this id.
    SubmitMany(usize, TxId, Load),
    Stop(usize, Stop),
    /// Starts the node if it is stopped, and resumes it if it is paused.
    Start(usize),
    Pause(usize),
    BackUp(usize),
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
    /// Sets how much longer than the others the node's links are.
    Distance(usize, Duration),
    /// Sets how far the node's wall clock is ahead, in milliseconds.
    Skew(usize, i64),
    /// Gives the node a change to these weights, one for each key, signed by its whole committee.
    Change(usize, Vec<u64>),
    /// The same for a change of the replay window alone.
    ChangeWindow(usize, Option<Duration>),
    /// Has a traitor make this, and these peers get it at once, whatever their links.
    Forge(usize, Forgery, Vec<usize>),
    /// Has the node keep only so many blocks from now on.
    Retain(usize, u64),
    /// A client's attempt, which says when it was first sent. It goes to the node's index first.
    Attempt(usize, Bytes, Sending),
}
