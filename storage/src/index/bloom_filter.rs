//! Says of most new transaction ids that they are new, for the price of one cache miss.
//!
//! It is a Bloom filter in front of the index. When it is full, it lets through about one new id in
//! 200.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use suprabft_chain::TxId;

const IDS_PER_WORD: usize = 4;
const BITS_PER_ID: usize = 5;

pub struct BloomFilter {
    words: Vec<AtomicU64>,
}

impl BloomFilter {
    /// It is full with so many `ids`, and takes two bytes for each.
    pub fn with_capacity(ids: usize) -> Self {
        let words = ids.div_ceil(IDS_PER_WORD).max(1);
        Self { words: (0..words).map(|_| AtomicU64::new(0)).collect() }
    }

    /// An id's word, and its bits in that. Ids are hashes already.
    /// Grinding them to collide here gains only a lookup.
    fn place(&self, TxId(id): &TxId) -> (&AtomicU64, u64) {
        let fraction = u64::from(u32::from_be_bytes([id[0], id[1], id[2], id[3]]));
        let word = &self.words[((fraction * self.words.len() as u64) >> u32::BITS) as usize];
        let mut mask = 0;
        for byte in &id[4..4 + BITS_PER_ID] {
            mask |= 1 << (byte % 64);
        }
        (word, mask)
    }

    pub fn insert(&self, id: &TxId) {
        let (word, mask) = self.place(id);
        word.fetch_or(mask, SeqCst);
    }

    pub fn may_hold(&self, id: &TxId) -> bool {
        let (word, mask) = self.place(id);
        word.load(SeqCst) & mask == mask
    }
}
