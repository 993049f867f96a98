//! All that the judge may know of a run. Times count from its start.

use std::time::Duration;

use suprabft_client::{
    BlockDigest, TxId,
    kv::{Command, Reply},
};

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
    pub command: Command,
    pub began: Duration,
    /// `None` if the client gave up, so that it may have taken effect at any later time.
    pub reply: Option<(Duration, Reply)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub digest: BlockDigest,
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
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Duration,
    pub node: usize,
    pub height: u64,
    /// The peak since the process started.
    pub rss_mb: f64,
}
