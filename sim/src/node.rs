//! One simulated process: a replica while it runs, and the disk that outlasts it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_consensus::*;
use suprabft_crypto::{PublicKey, Signer};

use crate::{byzantine::Traitor, disk::SimDisk, world::Arrival};

/// Far enough from 1970 for a clock to be behind.
const WALL_ORIGIN: Timestamp = Timestamp(1 << 50);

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
    /// While the process is paused, what has arrived for it.
    pub backlog: Option<Vec<Arrival>>,
}

pub struct Node {
    pub signer: Arc<dyn Signer>,
    /// False for a Byzantine node, and for either of two twins.
    pub honest: bool,
    pub traitor: Option<Traitor>,
    pub disk: SimDisk,
    pub process: Option<Process>,
    /// Counts starts, so that a timer or write of an earlier process is not taken for this one's.
    pub life: u32,
    pub skew_ms: i64,
    pub doomed: bool,
    pub delivered: Height,
    pub index: BTreeMap<TxId, (Height, u32)>,
}

impl Node {
    pub fn new(signer: Arc<dyn Signer>, genesis: &Genesis) -> Self {
        Self {
            signer,
            honest: true,
            traitor: None,
            disk: SimDisk::new(genesis),
            process: None,
            life: 0,
            skew_ms: 0,
            doomed: false,
            delivered: Height(0),
            index: BTreeMap::new(),
        }
    }

    pub fn clock(&self, elapsed: Duration) -> Now {
        Now {
            elapsed,
            wall: Timestamp(
                WALL_ORIGIN.after(elapsed).0.saturating_add_signed(1000 * self.skew_ms),
            ),
        }
    }

    pub fn pause(&mut self) {
        self.process.iter_mut().for_each(|process| _ = process.backlog.get_or_insert_default());
    }

    /// The write in progress reaches the disk, but is not synced.
    pub fn halt(&mut self) {
        if let Some(job) = self.process.take().and_then(|process| process.writing) {
            self.disk.failing = true;
            let Ok(_never_sent) = job.write.persist(&mut self.disk);
            self.disk.failing = false;
        }
        self.doomed = false;
    }

    pub fn forget_chain(&mut self) {
        (self.delivered, self.index) = Default::default();
    }

    /// Delivers the next synced block, if there is one. Returns it with all its ids and the repeats.
    pub fn deliver_next(&mut self) -> Option<(Block, Vec<TxId>, Delivery)> {
        let contents = &self.disk.synced;
        let block = contents.chain.get(self.delivered.next().0 as usize)?.block.clone();
        let batches = block.batches.iter().map(|digest| &contents.batches[digest]);
        let ids: Vec<_> = batches.flat_map(|batch| batch.ids()).copied().collect();
        self.delivered = self.delivered.next();
        let delivery = Delivery::decide(&ids, |id, index| {
            *self.index.entry(*id).or_insert((self.delivered, index)) == (self.delivered, index)
        });
        Some((block, ids, delivery))
    }
}
