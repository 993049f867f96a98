//! A running replica, with the little that its driver keeps.

use std::time::Duration;

use suprabft_chain::{Height, TxId};
use suprabft_consensus::{Replica, Request, Timing, Write, mempool::Straggler};
use suprabft_crypto::PublicKey;

use crate::agenda::Arrival;

/// A write, with the requests to answer and the transactions to call accepted after it.
#[derive(Default)]
pub struct Job {
    pub write: Write,
    pub requests: Vec<(PublicKey, Request)>,
    pub accepted: Vec<TxId>,
}

pub struct Process {
    pub replica: Replica,
    /// The job that the disk is working on, and the one gathering behind it.
    pub writing: Option<Job>,
    pub queued: Job,
    pub alarm: Option<Duration>,
    pub straggler: Straggler,
    /// The last that the replica was given.
    pub prune_height: Height,
    /// While the process is paused, what has arrived for it.
    pub backlog: Option<Vec<Arrival>>,
}

impl Process {
    pub fn new(replica: Replica) -> Self {
        Self {
            replica,
            writing: None,
            queued: Job::default(),
            alarm: None,
            straggler: Straggler::new(Timing::default()),
            prune_height: Height(0),
            backlog: None,
        }
    }

    /// Hands the queued job to the disk, if there is one and the disk is free. Returns whether it did.
    pub fn begin_write(&mut self) -> bool {
        let has_job = !self.queued.write.is_empty() || !self.queued.requests.is_empty();
        if self.writing.is_some() || !has_job {
            return false;
        }
        if !self.queued.accepted.is_empty() {
            self.queued.write.demand_sync();
        }
        self.writing = Some(std::mem::take(&mut self.queued));
        true
    }
}
