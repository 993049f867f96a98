//! A disk that a power cut rolls back to any point since its last sync.

use std::{collections::BTreeMap, convert::Infallible};

use suprabft_consensus::*;

/// The sum of some records.
#[derive(Clone)]
pub struct Contents {
    pub epoch: EpochInfo,
    pub voting: VotingState,
    pub chain: Vec<Committed>,
    pub blocks: BTreeMap<BlockDigest, Block>,
    pub batches: BTreeMap<BatchDigest, HashedBatch>,
    /// The uncommitted ones.
    pub held: BTreeMap<BatchDigest, HeldBatch>,
}

impl Contents {
    fn apply(&mut self, record: Record) {
        match record {
            Record::Voting(state) => self.voting = *state,
            Record::Block(block) => drop(self.blocks.insert(block.digest(), block)),
            Record::DropBlock(digest) => drop(self.blocks.remove(&digest)),
            Record::Batch { batch, offered } => {
                self.held
                    .insert(batch.digest(), HeldBatch { header: batch.batch().header, offered });
                self.batches.insert(batch.digest(), batch);
            }
            Record::DropBatch(digest) => {
                self.held.remove(&digest);
                if !self.chain.iter().any(|committed| committed.block.batches.contains(&digest)) {
                    self.batches.remove(&digest);
                }
            }
            Record::Commit(committed) => {
                let Block { header, batches, change } = &committed.block;
                self.blocks.remove(&header.digest());
                self.held.retain(|digest, _| !batches.contains(digest));
                if let Some(signed) = change {
                    self.epoch = self.epoch.successor(header, &signed.change);
                }
                self.chain.push(committed);
            }
            Record::Evidence(_) => {}
        }
    }

    pub fn height(&self) -> Height {
        Height(self.chain.len() as u64 - 1)
    }

    pub fn saved(&self) -> Saved {
        Saved {
            epoch: self.epoch.clone(),
            tip: self.chain[self.chain.len() - 1].block.header.clone(),
            voting: self.voting.clone(),
            blocks: self.blocks.values().cloned().collect(),
            batches: self.held.values().copied().collect(),
        }
    }
}

pub struct SimDisk {
    /// What is sure to survive.
    pub synced: Contents,
    /// Whole writes, each of which survives only with those before it.
    unsynced: Vec<Vec<Record>>,
    /// The machine stops in the middle of the next write, so that its sync never happens.
    pub failing: bool,
}

impl SimDisk {
    pub fn new(genesis: &Genesis) -> Self {
        let Saved { epoch, voting, .. } = Saved::fresh(genesis);
        let chain = vec![Committed { block: genesis.block(), proof: None }];
        let (blocks, batches, held) = Default::default();
        Self {
            synced: Contents { epoch, voting, chain, blocks, batches, held },
            unsynced: Vec::new(),
            failing: false,
        }
    }

    pub fn unsynced_writes(&self) -> usize {
        self.unsynced.len()
    }

    /// Keeps the first `surviving` unsynced writes, and loses the rest.
    pub fn settle(&mut self, surviving: usize) {
        self.unsynced
            .drain(..)
            .take(surviving)
            .flatten()
            .for_each(|record| self.synced.apply(record));
    }

    fn unsynced(&self) -> impl Iterator<Item = &Record> {
        self.unsynced.iter().flatten()
    }
}

impl Disk for SimDisk {
    type Error = Infallible;

    fn write(&mut self, records: &[Record], sync: bool) -> Result<(), Infallible> {
        self.unsynced.push(records.to_vec());
        if sync && !self.failing {
            self.settle(usize::MAX);
        }
        Ok(())
    }
}

impl Archive for SimDisk {
    type Error = Infallible;

    fn committed(&self, height: Height) -> Result<Option<Committed>, Infallible> {
        Ok(self.synced.chain.get(height.0 as usize).cloned())
    }

    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>, Infallible> {
        let chain = self.synced.chain.iter().rev().map(|committed| &committed.block);
        Ok(self
            .synced
            .blocks
            .values()
            .chain(chain)
            .find(|block| block.digest() == *digest)
            .cloned())
    }

    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>, Infallible> {
        let mut fresh = self.unsynced().filter_map(|record| match record {
            Record::Batch { batch, .. } => Some(batch),
            _ => None,
        });
        let found =
            self.synced.batches.get(digest).or_else(|| fresh.find(|b| b.digest() == *digest));
        Ok(found.map(|hashed| hashed.batch().clone()))
    }
}
