//! A disk that a power cut rolls back to any point since its last sync.

use std::{collections::BTreeMap, convert::Infallible};

use suprabft_chain::{
    Adoption, Archive, Batch, BatchDigest, Block, BlockDigest, Committed, Disk, Durability,
    EngineState, Epoch, EpochInfo, EpochProof, Genesis, HashedBatch, Header, Height, HeldBatch,
    Installation, Record, Saved,
};
use suprabft_consensus::VotingState;

/// The sum of some writes.
#[derive(Clone)]
pub struct Contents {
    pub epoch: EpochInfo,
    pub voting: VotingState,
    /// By height. Those that are pruned, or that a snapshot has skipped, are here for the oracle only.
    pub chain: Vec<Committed>,
    pub prune_height: Height,
    pub blocks: BTreeMap<BlockDigest, Block>,
    pub batches: BTreeMap<BatchDigest, HashedBatch>,
    /// The height of the last block that has each.
    pub listed_at: BTreeMap<BatchDigest, Height>,
    /// The uncommitted ones.
    pub held: BTreeMap<BatchDigest, HeldBatch>,
}

impl Contents {
    fn apply(&mut self, record: Record) {
        match record {
            Record::Block(block) => {
                self.blocks.insert(block.digest(), block);
            }
            Record::DropBlock(digest) => {
                self.blocks.remove(&digest);
            }
            Record::Batch(batch, origin) => {
                self.held
                    .insert(batch.digest(), HeldBatch { header: batch.batch().header, origin });
                self.batches.insert(batch.digest(), batch);
            }
            Record::DropBatch(digest) => {
                self.held.remove(&digest);
                if self.listed_at.get(&digest).is_none_or(|height| *height < self.prune_height) {
                    self.batches.remove(&digest);
                }
            }
            Record::Commit(committed) => {
                let Block { header, batches, .. } = &committed.block;
                self.blocks.remove(&header.digest());
                for digest in batches {
                    self.held.remove(digest);
                    self.listed_at.insert(*digest, header.height);
                }
                if let Some(next) = self.epoch.after(&committed.block) {
                    self.epoch = next;
                }
                self.chain.push(committed);
            }
            Record::KeepBatch(held) => {
                self.held.insert(held.header.digest(), held);
            }
            Record::PruneHeight(height) => {
                self.prune_height = self.prune_height.max(height);
                let Self { batches, held, listed_at, prune_height, .. } = self;
                batches.retain(|digest, _| {
                    held.contains_key(digest)
                        || listed_at.get(digest).is_some_and(|at| at >= prune_height)
                });
            }
            Record::Evidence(_) | Record::EpochEnd(_) => {}
        }
    }

    pub fn adopt(&mut self, adoption: &Adoption) {
        self.chain.truncate(adoption.keeps.0 as usize);
        for record in &adoption.records {
            self.apply(record.clone());
        }
        self.epoch = adoption.epoch.clone();
        self.voting = VotingState::new(&adoption.epoch);
    }

    /// `skipped` are the blocks from the tip up to the snapshot's, which no replica gets to see.
    pub fn install(&mut self, installation: Installation, skipped: &[Committed]) {
        self.chain.extend_from_slice(skipped);
        for record in installation.records {
            self.apply(record);
        }
        if let Some(epoch) = installation.new_epoch {
            self.voting = self.voting.afresh_in(&epoch);
            self.epoch = epoch;
        }
    }

    /// The epoch of a committed block.
    pub fn epoch_of(&self, block: &Header, genesis: &Genesis) -> EpochInfo {
        let mut epoch = genesis.epoch_at(block.height.minus(1));
        while epoch.number < block.epoch {
            let mut later = self.chain[epoch.root.height.0 as usize + 1..].iter();
            epoch = later.find_map(|it| epoch.after(&it.block)).expect("it has ended");
        }
        epoch
    }

    pub fn batches_in(&self, block: &Block) -> Vec<HashedBatch> {
        block.batches.iter().map(|digest| self.batches[digest].clone()).collect()
    }

    pub fn height(&self) -> Height {
        Height(self.chain.len() as u64 - 1)
    }

    pub fn saved(&self) -> Saved<VotingState> {
        let saved = Saved {
            epoch: self.epoch.clone(),
            tip: self.chain[self.chain.len() - 1].block.header.clone(),
            voting: self.voting.clone(),
            blocks: self.blocks.values().cloned().collect(),
            batches: self.held.values().copied().collect(),
        };
        let header_of = |digest: &_| self.batches.get(digest).map(|batch| batch.batch().header);
        let Ok(saved) = saved.with_relisted(|digest| Ok::<_, Infallible>(header_of(digest)));
        saved
    }
}

struct UnsyncedWrite {
    records: Vec<Record>,
    voting: Option<VotingState>,
}

pub struct SimDisk {
    /// What is sure to survive.
    pub synced: Contents,
    /// Each survives whole or not at all, and only with those before it.
    unsynced: Vec<UnsyncedWrite>,
    /// The machine stops in the middle of the next write, so that its sync never happens.
    pub failing: bool,
}

impl SimDisk {
    pub fn new(genesis: &Genesis) -> Self {
        let Saved { epoch, voting, .. } = Saved::fresh(genesis);
        let synced = Contents {
            epoch,
            voting,
            chain: vec![Committed { block: genesis.block(), proof: None }],
            blocks: BTreeMap::new(),
            batches: BTreeMap::new(),
            listed_at: BTreeMap::new(),
            prune_height: Height(0),
            held: BTreeMap::new(),
        };
        Self { synced, unsynced: Vec::new(), failing: false }
    }

    pub fn unsynced_writes(&self) -> usize {
        self.unsynced.len()
    }

    /// Keeps the first `surviving` unsynced writes, and loses the rest.
    pub fn settle(&mut self, surviving: usize) {
        for write in self.unsynced.drain(..).take(surviving) {
            for record in write.records {
                self.synced.apply(record);
            }
            if let Some(voting) = write.voting {
                self.synced.voting = voting;
            }
        }
    }
}

impl Disk<VotingState> for SimDisk {
    type Error = Infallible;

    fn write(
        &mut self,
        records: &[Record],
        voting: Option<&VotingState>,
        durability: Durability,
    ) -> Result<(), Infallible> {
        self.unsynced.push(UnsyncedWrite { records: records.to_vec(), voting: voting.cloned() });
        if durability == Durability::Synced && !self.failing {
            self.settle(self.unsynced.len());
        }
        Ok(())
    }
}

impl Archive for SimDisk {
    type Error = Infallible;

    fn earliest(&self) -> Height {
        self.synced.prune_height
    }

    fn committed(&self, height: Height) -> Result<Option<Committed>, Infallible> {
        let is_here = height.next() >= self.earliest();
        Ok(self.synced.chain.get(height.0 as usize).filter(|_| is_here).cloned())
    }

    fn epoch_proof(&self, epoch: Epoch) -> Result<Option<EpochProof>, Infallible> {
        let of_epoch = |committed: &&Committed| committed.block.header.epoch == epoch;
        Ok(self.synced.chain.iter().rfind(of_epoch).and_then(Committed::epoch_proof))
    }

    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>, Infallible> {
        if let Some(uncommitted) = self.synced.blocks.get(digest) {
            return Ok(Some(uncommitted.clone()));
        }
        let here = &self.synced.chain[self.earliest().minus(1).0 as usize..];
        let mut chain = here.iter().rev().map(|committed| &committed.block);
        Ok(chain.find(|block| block.digest() == *digest).cloned())
    }

    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>, Infallible> {
        if let Some(synced) = self.synced.batches.get(digest) {
            return Ok(Some(synced.batch().clone()));
        }
        for record in self.unsynced.iter().flat_map(|write| &write.records) {
            if let Record::Batch(batch, _) = record
                && batch.digest() == *digest
            {
                return Ok(Some(batch.batch().clone()));
            }
        }
        Ok(None)
    }
}
