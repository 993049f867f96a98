//! One simulated machine: a process while it runs, and the disk and clock that outlast it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{
    Batch, BatchHeader, Block, Delivery, Genesis, HashedBatch, Height, Timestamp, TxId,
};
use suprabft_consensus::Now;
use suprabft_crypto::{PublicKey, Scheme, Signature, Signer};

use crate::{
    action::Load,
    byzantine::Traitor,
    disk::{Contents, SimDisk},
    process::Process,
    sabotage::{Saboteur, Tactic},
};

/// Far enough from 1970 for a clock to be behind.
const WALL_ORIGIN: Timestamp = Timestamp(1 << 50);

pub struct Node {
    pub signer: Arc<dyn Signer>,
    pub scheme: Arc<dyn Scheme>,
    /// False for a Byzantine node, and for either of two twins.
    pub honest: bool,
    pub traitor: Option<Traitor>,
    pub saboteur: Option<Saboteur>,
    pub genesis: Genesis,
    /// A recovery has left it out, and it goes on with the genesis that it had.
    pub is_left_out: bool,
    pub disk: SimDisk,
    pub backup: Option<Contents>,
    pub process: Option<Process>,
    /// Counts starts, so that a timer or write of an earlier process is not taken for this one's.
    pub life: u32,
    pub skew_ms: i64,
    /// The power fails in the middle of its next sync.
    pub doomed: bool,
    pub delivered: Height,
    /// The height and index at which each transaction was delivered.
    pub index: BTreeMap<TxId, (Height, u32)>,
    /// In a metered run, when each block from height 1 on was delivered.
    pub delivered_at: Vec<Duration>,
}

impl Node {
    pub fn new(signer: Arc<dyn Signer>, scheme: Arc<dyn Scheme>, genesis: &Genesis) -> Self {
        Self {
            signer,
            scheme,
            honest: true,
            traitor: None,
            saboteur: None,
            genesis: genesis.clone(),
            is_left_out: false,
            disk: SimDisk::new(genesis),
            backup: None,
            process: None,
            life: 0,
            skew_ms: 0,
            doomed: false,
            delivered: Height(0),
            index: BTreeMap::new(),
            delivered_at: Vec::new(),
        }
    }

    pub fn key(&self) -> PublicKey {
        self.signer.public()
    }

    /// Whether the oracle holds it to the rules of the chain.
    pub fn is_watched(&self) -> bool {
        self.honest && !self.is_left_out
    }

    pub fn clock(&self, elapsed: Duration) -> Now {
        let true_time = WALL_ORIGIN.after(elapsed);
        Now { elapsed, wall: Timestamp(true_time.0.saturating_add_signed(1000 * self.skew_ms)) }
    }

    pub fn uses(&self, tactic: Tactic) -> bool {
        self.saboteur.as_ref().is_some_and(|saboteur| saboteur.uses(tactic))
    }

    /// The time that it puts on a batch.
    pub fn sealing_time(&self, elapsed: Duration) -> Timestamp {
        if self.uses(Tactic::Backdate) {
            Timestamp(0).after(elapsed)
        } else {
            self.clock(elapsed).wall
        }
    }

    /// `id` stands for all of the transactions, and nobody checks the signature.
    pub fn seal_hollow(&self, id: TxId, load: Load, elapsed: Duration) -> HashedBatch {
        let header = BatchHeader {
            author: self.key(),
            epoch: self.disk.synced.epoch.number,
            time: self.sealing_time(elapsed),
            count: load.transactions,
            size: load.transactions * Batch::space_for(load.bytes_each as usize) as u32,
            root: id.0,
        };
        HashedBatch::hollow(Batch { header, signature: Signature([0; 64]), body: Bytes::new() })
    }

    /// How many transactions must be looked up in the index to deliver a block of hollow batches.
    /// A batch that was delivered before is skipped whole.
    pub fn look_ups(&self, block: &Block, delivery: &Delivery) -> u32 {
        let new = (0..).zip(&block.batches).filter(|(at, _)| delivery.index_at(*at).is_some());
        new.map(|(_, digest)| self.disk.synced.batches[digest].batch().header.count).sum()
    }

    pub fn pause(&mut self) {
        if let Some(process) = &mut self.process {
            process.backlog.get_or_insert_default();
        }
    }

    /// The write in progress reaches the disk, but is not synced.
    pub fn halt(&mut self) {
        if let Some(process) = self.process.take()
            && let Some(job) = process.writing
        {
            self.disk.failing = true;
            let Ok(_never_sent) = job.write.persist(&mut self.disk);
            self.disk.failing = false;
        }
        self.doomed = false;
    }

    /// Puts the backup, or else nothing, in the disk's place. The next start rejoins.
    pub fn lose_disk(&mut self) {
        self.disk = SimDisk::new(&self.genesis);
        if let Some(backup) = self.backup.take() {
            self.disk.synced = backup;
        }
        self.disk.synced.voting.rejoining = true;
        self.drop_index();
    }

    /// It is rebuilt from the chain at the next start.
    pub fn drop_index(&mut self) {
        self.delivered = Height(0);
        self.index.clear();
    }

    /// Delivers the next synced block, if there is one. Returns it with all its ids and the repeats.
    pub fn deliver_next(&mut self) -> Option<(Block, Vec<TxId>, Delivery)> {
        let contents = &self.disk.synced;
        let height = self.delivered.next();
        let block = contents.chain.get(height.0 as usize)?.block.clone();
        let ids = contents.ids_in(&block);
        let delivery = Delivery::decide(&ids, |id, index| {
            let first_position = *self.index.entry(*id).or_insert((height, index));
            first_position == (height, index)
        });
        self.delivered = height;
        Some((block, ids, delivery))
    }
}
