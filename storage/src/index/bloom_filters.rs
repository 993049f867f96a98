//! Sharing the Bloom filters among threads, and making the one for the stored ids after a start.

use std::{
    sync::{Arc, OnceLock, mpsc},
    thread::{self, JoinHandle},
};

use parking_lot::RwLock;
use suprabft_chain::{ReplayRule, TxId};

use super::{
    bloom_filter::BloomFilter,
    entries::{ID, estimate_ids},
    generations::{Generations, MOST_IDS, Retired},
};
use crate::database::Database;

/// With more ids than this, a Bloom filter for them is not worth the reading.
const USEFUL_IDS: usize = 4 * MOST_IDS;

pub struct SharedBloomFilters {
    generations: RwLock<Generations>,
    /// It goes on until it is done, or the sender is dropped.
    filler: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl SharedBloomFilters {
    /// `rule` is that of the last block on disk.
    pub fn start(database: Arc<Database>, rule: &ReplayRule) -> Self {
        let ids = estimate_ids(&database);
        let capacity = ids.min(MOST_IDS);
        let bloom_filter = Arc::new(OnceLock::new());
        let stored =
            Retired { bloom_filter: bloom_filter.clone(), capacity, last_date: rule.date() };
        let (wanted, still_wanted) = mpsc::channel();
        let thread = thread::spawn(move || {
            if ids < USEFUL_IDS
                && let Some(filled) = bloom_filter_of(&database, capacity, &still_wanted)
            {
                _ = bloom_filter.set(filled);
            }
        });
        Self { generations: Generations::after(stored).into(), filler: Some((wanted, thread)) }
    }

    pub fn suspects(&self, ids: &[TxId]) -> Vec<usize> {
        self.generations.read().suspects(ids)
    }

    pub fn insert(&self, ids: &[TxId]) {
        self.generations.read().insert(ids);
    }

    pub fn renew(&self, ids: usize, rule: &ReplayRule) {
        self.generations.write().renew(ids, rule);
    }
}

impl Drop for SharedBloomFilters {
    fn drop(&mut self) {
        if let Some((wanted, thread)) = self.filler.take() {
            drop(wanted);
            _ = thread.join();
        }
    }
}

/// After an error there is none, and lookups meet that error themselves.
fn bloom_filter_of(
    database: &Database,
    capacity: usize,
    wanted: &mpsc::Receiver<()>,
) -> Option<BloomFilter> {
    let mut options = rocksdb::ReadOptions::default();
    options.fill_cache(false);
    options.set_iterate_range([ID].as_slice()..[ID + 1].as_slice());
    let mut entries = database.db.raw_iterator_opt(options);
    entries.seek_to_first();
    let bloom_filter = BloomFilter::with_capacity(capacity);
    while let Some(key) = entries.key() {
        if wanted.try_recv() == Err(mpsc::TryRecvError::Disconnected) {
            return None;
        }
        bloom_filter.insert(&TxId::try_from(&key[1..]).ok()?);
        entries.next();
    }
    entries.status().ok().map(|()| bloom_filter)
}
