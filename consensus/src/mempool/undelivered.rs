//! The transactions that have committed, and that the driver has yet to deliver.
//!
//! Delivery costs a lookup for each transaction, however small, and takes the blocks in order. So
//! whoever could fill that queue would make everyone wait.

use std::collections::{BTreeMap, VecDeque};

use suprabft_chain::{Block, Height, ValidatorIndex};
use suprabft_crypto::PublicKey;

use super::pool::Pool;

/// The most transactions that one leader's blocks should leave to be delivered, and that all the
/// authors share between them.
pub const MAX_UNDELIVERED: u64 = 1 << 16;
/// Bounds the memory, should delivery be stuck.
const KEPT_BLOCKS: usize = 256;

struct Entry {
    height: Height,
    proposer: ValidatorIndex,
    transactions: u64,
    /// Without the batches that had committed before. Anyone can list those again.
    by_author: BTreeMap<PublicKey, u64>,
}

#[derive(Default)]
pub struct Undelivered {
    blocks: VecDeque<Entry>,
    /// Delivery has yet to reach the end of a catch-up. What piles up behind that is nobody's doing.
    catching_up_to: Option<Height>,
}

impl Undelivered {
    /// Call before the pool learns that the block has committed.
    pub fn add(&mut self, block: &Block, pool: &Pool) {
        let transactions = pool.extent_held_of(block).transactions;
        if transactions == 0 || self.catching_up_to.is_some() {
            return;
        }
        let mut by_author = BTreeMap::new();
        for header in block.batches.iter().filter_map(|digest| pool.header(digest)) {
            *by_author.entry(header.author).or_default() += u64::from(header.count);
        }
        if self.blocks.len() == KEPT_BLOCKS {
            self.blocks.pop_front();
        }
        let (height, proposer) = (block.header.height, block.header.proposer);
        self.blocks.push_back(Entry { height, proposer, transactions, by_author });
    }

    pub fn note_catch_up(&mut self, height: Height) {
        self.catching_up_to = Some(height);
    }

    pub fn note_delivered(&mut self, height: Height) {
        self.catching_up_to.take_if(|end| *end <= height);
        self.blocks.retain(|entry| entry.height > height);
    }

    /// How many more transactions a block of `proposer` has room for.
    pub fn capacity_for(&self, proposer: ValidatorIndex) -> u64 {
        let its_own = self.blocks.iter().filter(|entry| entry.proposer == proposer);
        MAX_UNDELIVERED.saturating_sub(its_own.map(|entry| entry.transactions).sum())
    }

    pub fn by_author(&self) -> BTreeMap<PublicKey, u64> {
        let mut sums = BTreeMap::new();
        for (author, transactions) in self.blocks.iter().flat_map(|entry| &entry.by_author) {
            *sums.entry(*author).or_default() += transactions;
        }
        sums
    }
}
