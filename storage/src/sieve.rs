//! Says of most new transaction ids that they are new, for the price of one cache miss.
//!
//! It is a Bloom filter of fixed size in front of the index. With 10 million ids it lets through
//! about one new id in 1,000. Far beyond that it lets most through, and RocksDB's filters take over.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use suprabft_chain::TxId;

const WORDS: usize = 4 << 20;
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

    /// Ids are hashes already. Grinding them to collide here gains only a look-up.
    fn place(&self, TxId(id): &TxId) -> (&AtomicU64, u64) {
        let word = u32::from_be_bytes([0, id[0], id[1], id[2]]) as usize / ((1 << 24) / WORDS);
        (&self.words[word], id[4..9].iter().fold(0, |mask, byte| mask | 1 << (byte % 64)))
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
