//! One simulated machine: a process while it runs, and the disk and clock that outlast it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{
    Batch, BatchHeader, Block, Delivery, EpochInfo, Genesis, HashedBatch, Height, Position,
    Remembered, ReplayRule, Timestamp, TxId,
};
use suprabft_consensus::Now;
use suprabft_crypto::{Hash, PublicKey, Scheme, Signature, Signer, sha256};

use crate::{
    action::Load,
    byzantine::Traitor,
    disk::{Contents, SimDisk},
    process::Process,
    results::Executor,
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
    /// Those of the last block delivered.
    pub epoch: Option<EpochInfo>,
    pub rule: ReplayRule,
    /// It may still have ids that the rule has forgotten.
    pub index: BTreeMap<TxId, Remembered>,
    /// The application's: a digest of all that was delivered.
    pub state: Hash,
    pub executor: Executor,
    /// How many blocks it keeps, if it prunes.
    pub retains: Option<u64>,
    /// In a metered run, when each block from height 1 on was delivered.
    pub delivered_at: Vec<Duration>,
}

impl Node {
    pub fn new(signer: Arc<dyn Signer>, scheme: Arc<dyn Scheme>, genesis: &Genesis) -> Self {
        Self {
            executor: Executor::new(signer.clone()),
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
            epoch: None,
            rule: ReplayRule::default(),
            index: BTreeMap::new(),
            state: Hash::default(),
            retains: None,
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
        } else if self.rule.forgets() {
            self.clock(elapsed).wall.max(self.rule.time())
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

    /// Puts the backup, or else nothing, in the disk's place. If the node `is_told`, its next start
    /// rejoins.
    pub fn lose_disk(&mut self, is_told: bool) {
        self.disk = SimDisk::new(&self.genesis);
        if let Some(backup) = self.backup.take() {
            self.disk.synced = backup;
        }
        if is_told {
            self.disk.synced.voting.set_rejoining(true);
        }
        self.drop_index();
    }

    /// It is rebuilt from the chain at the next start.
    pub fn drop_index(&mut self) {
        self.delivered = Height(0);
        self.index.clear();
        self.epoch = None;
        self.rule = ReplayRule::default();
        self.state = Hash::default();
        self.executor.reset(Height(0), Default::default());
    }

    pub fn remembers(&self, id: &TxId) -> bool {
        self.index.get(id).is_some_and(|entry| self.rule.remembers(entry.date))
    }

    /// Delivers the next synced block, if there is one. Returns it with its batches, and what it
    /// skipped.
    pub fn deliver_next(&mut self) -> Option<(Block, Vec<HashedBatch>, Delivery)> {
        let contents = &self.disk.synced;
        let height = self.delivered.next();
        let block = contents.chain.get(height.0 as usize)?.block.clone();
        let header = &block.header;
        self.epoch.take_if(|epoch| epoch.number != header.epoch);
        let epoch = self.epoch.get_or_insert_with(|| contents.epoch_of(header, &self.genesis));
        let rule = epoch.replay_rule(header);
        self.rule = rule;

        let batches = contents.batches_in(&block);
        let ids = batches.iter().map(|batch| (&batch.batch().header, batch.ids()));
        let delivery = Delivery::decide(ids, &rule, |id, index| {
            if self.remembers(id) {
                return false;
            }
            let position = Position { height, index };
            self.index.insert(*id, Remembered { position, date: rule.date() });
            self.state = sha256(&[self.state, id.0].concat());
            true
        });
        self.delivered = height;
        Some((block, batches, delivery))
    }
}
