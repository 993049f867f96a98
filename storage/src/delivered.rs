//! A committed block with the ids of its transactions: what receipts and their proofs come from.

use std::sync::OnceLock;

use bytes::Bytes;
use suprabft_chain::{
    Archive, Batch, Block, CommitProof, Committed, Delivery, DeliveryRun, Height, Inclusion,
    MerkleList, TxId,
};
use suprabft_crypto::merkle::{Path, Tree};

use crate::{
    error::Result,
    store::{BatchSummary, Store},
};

pub struct DeliveredBlock {
    pub block: Block,
    pub batches: Vec<BatchSummary>,
    pub delivery: Delivery,
    count: usize,
    proof: Option<CommitProof>,
    /// One for each batch, built at most once however many clients want a path.
    trees: Vec<OnceLock<Tree>>,
    payload_tree: OnceLock<Tree>,
    runs: OnceLock<MerkleList<DeliveryRun>>,
}

impl DeliveredBlock {
    pub(crate) fn load(store: &Store, height: Height) -> Result<Self> {
        let Committed { block, proof } = store.block_at(height)?;
        let summaries = block.batches.iter().map(|digest| store.summary(digest));
        let batches = summaries.collect::<Result<_>>()?;
        Ok(Self::new(block, batches, proof))
    }

    /// With the bodies of its batches. `None` if one has been dropped, as it is once a rival commits.
    pub fn uncommitted(store: &Store, block: Block) -> Result<Option<(Self, Vec<Batch>)>> {
        let (mut summaries, mut bodies) = (Vec::new(), Vec::new());
        for digest in &block.batches {
            let Some((summary, batch)) = store.find_batch(digest)? else { return Ok(None) };
            summaries.push(summary);
            bodies.push(batch);
        }
        Ok(Some((Self::new(block, summaries, None), bodies)))
    }

    /// It skips nothing, until the index sets its delivery.
    fn new(block: Block, batches: Vec<BatchSummary>, proof: Option<CommitProof>) -> Self {
        Self {
            count: batches.iter().map(|batch| batch.ids.len()).sum(),
            batches,
            trees: block.batches.iter().map(|_| OnceLock::new()).collect(),
            payload_tree: OnceLock::new(),
            runs: OnceLock::new(),
            delivery: Delivery::default(),
            block,
            proof,
        }
    }

    /// Every id in the block's batches, repeats included.
    pub fn ids(&self) -> impl Iterator<Item = &TxId> {
        self.batches.iter().flat_map(|batch| &batch.ids)
    }

    /// How many ids there are, repeats included.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn delivered_count(&self) -> u32 {
        (self.count - self.delivery.skipped.len()) as u32
    }

    /// The list whose root is in the block's result header.
    pub fn runs(&self) -> &MerkleList<DeliveryRun> {
        let counts = self.batches.iter().map(|batch| batch.header.count);
        self.runs.get_or_init(|| DeliveryRun::list(&self.delivery, counts))
    }

    /// The size of its batches' bodies.
    pub fn bytes(&self) -> u64 {
        self.batches.iter().map(|batch| u64::from(batch.header.size)).sum()
    }

    /// The ids that the block delivers, in order.
    pub fn delivered_ids(&self) -> impl Iterator<Item = &TxId> {
        (0..).zip(self.ids()).filter(|(at, _)| self.delivers(*at)).map(|(_, id)| id)
    }

    fn delivers(&self, position: u32) -> bool {
        self.delivery.index_at(position).is_some()
    }

    /// The transactions that the block delivers, in order.
    pub fn transactions(&self, store: &Store) -> Result<Vec<(TxId, Bytes)>> {
        store.while_retained(self.block.header.height, || self.read_transactions(store))
    }

    fn read_transactions(&self, store: &Store) -> Result<Vec<(TxId, Bytes)>> {
        let batches = self.block.batches.iter().zip(&self.batches);
        let bodies = batches.map(|(digest, summary)| store.with_body(digest, summary));
        Ok(self.transactions_in(&bodies.collect::<Result<Vec<_>>>()?))
    }

    /// The same, from the block's batches.
    pub fn transactions_in(&self, bodies: &[Batch]) -> Vec<(TxId, Bytes)> {
        let mut delivered = Vec::with_capacity(self.count());
        let data = bodies.iter().flat_map(Batch::transactions);
        for (position, transaction) in (0..).zip(self.ids().copied().zip(data)) {
            if self.delivers(position) {
                delivered.push(transaction);
            }
        }
        delivered
    }

    /// The bytes of the one that it delivers at `index`.
    pub fn transaction(&self, store: &Store, index: u32) -> Result<Option<Bytes>> {
        let mut position = self.delivery.position_of(index) as usize;
        for (digest, summary) in self.block.batches.iter().zip(&self.batches) {
            if position < summary.ids.len() {
                let read = || store.with_body(digest, summary);
                let batch = store.while_retained(self.block.header.height, read)?;
                return Ok(batch.transactions().nth(position));
            }
            position -= summary.ids.len();
        }
        Ok(None)
    }

    /// `None` for genesis.
    pub fn commit_proof(&self, store: &Store) -> Result<Option<CommitProof>> {
        match &self.proof {
            Some(proof) => Ok(Some(proof.clone())),
            None => {
                let height = self.block.header.height;
                store.while_retained(height, || store.commit_proof(height))
            }
        }
    }

    /// The paths for the transactions delivered at `indexes`, which ascend.
    pub fn inclusions(&self, indexes: impl Iterator<Item = u32>) -> Vec<Inclusion> {
        let mut positions = indexes.map(|index| self.delivery.position_of(index)).peekable();
        let mut inclusions = Vec::new();
        let mut start = 0;
        for (number, (batch, tree)) in (0..).zip(self.batches.iter().zip(&self.trees)) {
            let end = start + batch.header.count;
            let mut leaves = Vec::new();
            while let Some(position) = positions.next_if(|position| *position < end) {
                leaves.push(position - start);
            }
            leaves.dedup();
            start = end;
            let in_batch = match leaves.len() {
                0 => continue,
                all if all == batch.ids.len() => Path::whole(batch.header.count),
                _ => tree.get_or_init(|| Tree::new(batch.ids.iter().map(|id| id.0))).path(leaves),
            };
            let payload = || Tree::new(self.block.batches.iter().map(|digest| digest.0));
            let in_block = self.payload_tree.get_or_init(payload).path(vec![number]);
            inclusions.push(Inclusion { batch: batch.header, in_batch, in_block });
        }
        inclusions
    }
}
