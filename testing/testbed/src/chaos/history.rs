//! All that the judge may know of a run. Times count from its start.

use std::{fmt, time::Duration};

use bytes::Bytes;
use suprabft_client::{BlockDigest, TxId};
use suprabft_kv::Request;

#[derive(Clone, Debug, Default)]
pub struct History {
    pub submissions: Vec<Submission>,
    /// Blocks that clients read during the run: height and digest.
    pub reads: Vec<(u64, BlockDigest)>,
    pub operations: Vec<Operation>,
    /// For each replica, its blocks from height 1 on, read after the last heal.
    pub chains: Vec<Vec<Link>>,
    pub accused: Vec<String>,
    /// Exits, false answers and failures to recover, in words.
    pub incidents: Vec<String>,
    pub faults: Vec<Fault>,
    pub samples: Vec<Sample>,
}

#[derive(Clone, Copy, Debug)]
pub struct Submission {
    pub id: TxId,
    pub began: Duration,
    pub ended: Duration,
    pub answer: Answer,
}

impl Submission {
    pub fn is_committed(&self) -> bool {
        matches!(self.answer, Answer::Committed { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The transaction may or may not commit.
    None,
    Accepted,
    Committed {
        height: u64,
        index: u32,
        block: BlockDigest,
    },
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub id: TxId,
    pub request: Request,
    pub began: Duration,
    /// `None` if the client gave up, so that it may have taken effect at any later time.
    pub reply: Option<(Duration, Bytes)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub digest: BlockDigest,
    /// By its header, in microseconds since 1970.
    pub time: u64,
    pub ids: Vec<TxId>,
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub description: String,
    pub began: Duration,
    pub healed: Duration,
    /// From the heal until a new transaction committed; and until one had at every replica.
    pub recovery: Duration,
    pub caught_up: Duration,
    /// If a replica was degraded.
    pub comparison: Option<Comparison>,
}

/// What the clients of the healthy replicas got while one was stopped, and while it was degraded.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub stopped: Service,
    pub degraded: Service,
    /// How many of the healthy replicas called it slow at the end.
    pub named_by: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub median_latency: Duration,
    pub per_second: f64,
}

impl Comparison {
    pub fn latency_ratio(&self) -> f64 {
        self.degraded.median_latency.div_duration_f64(self.stopped.median_latency)
    }

    pub fn throughput_ratio(&self) -> f64 {
        // Nothing may have committed, if the stopped replica was needed for a quorum.
        self.degraded.per_second / self.stopped.per_second.max(1.0)
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.stopped.per_second == 0.0 {
            let (median, named_by) = (self.degraded.median_latency, self.named_by);
            return write!(
                f,
                "the others' median latency was {median:.0?}, and nothing committed with it \
                 stopped; {named_by} of them called it slow"
            );
        }
        write!(
            f,
            "the others' median latency was {:.0?}, {:.2} times that with it stopped; \
             {} of them called it slow",
            self.degraded.median_latency,
            self.latency_ratio(),
            self.named_by
        )
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Duration,
    pub node: usize,
    pub height: u64,
    /// The peak since the process started.
    pub rss_mb: f64,
}
