//! Says of most new transaction ids that they are new, for the price of one cache miss.
//!
//! It is a Bloom filter of fixed size in front of the index. With 10 million ids it lets through
//! about one new id in 1,000. Far beyond that it lets most through, and RocksDB's filters take over.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use suprabft_chain::TxId;

const WORDS: usize = 4 << 20;
const BITS_PER_ID: usize = 5;
/// With more ids than this, filling the sieve after a start is not worth the reading.
pub const USEFUL_IDS: u64 = 16 * WORDS as u64;

pub struct Sieve {
    words: Vec<AtomicU64>,
    /// Until it has been given every id on disk, it rules nothing out.
    complete: AtomicBool,
}

impl Sieve {
    pub fn new() -> Self {
        Self { words: (0..WORDS).map(|_| AtomicU64::new(0)).collect(), complete: false.into() }
    }

    pub fn set_complete(&self) {
        self.complete.store(true, SeqCst);
    }

    /// An id's word, and its bits in that. Ids are hashes already.
    /// Grinding them to collide here gains only a look-up.
    fn place(&self, TxId(id): &TxId) -> (&AtomicU64, u64) {
        let first_24_bits = u32::from_be_bytes([0, id[0], id[1], id[2]]) as usize;
        let word = &self.words[first_24_bits / ((1 << 24) / WORDS)];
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

    /// The places among `ids` of those that may have been inserted.
    pub fn suspects(&self, ids: &[TxId]) -> Vec<usize> {
        let complete = self.complete.load(SeqCst);
        let may_hold = |at: &usize| {
            let (word, mask) = self.place(&ids[*at]);
            !complete || word.load(SeqCst) & mask == mask
        };
        (0..ids.len()).filter(may_hold).collect()
    }
}
