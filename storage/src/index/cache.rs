//! The index's block cache, which grows to hold the filters of its tables.
//!
//! An id that passes the Bloom filter is tried against a filter of each sorted run, at a random
//! place. If the filters do not fit in the cache, each such try reads a block of one from its file.

use rocksdb::Cache;

use super::entries::estimate_ids;
use crate::database::{BLOOM_BITS_PER_KEY, Database};

const LEAST_BYTES: usize = 24 << 20;
const MOST_BYTES: usize = 1 << 30;
/// A third on top is for the tables' own indexes, and the blocks that are read.
const BYTES_PER_ID: f64 = BLOOM_BITS_PER_KEY / 8.0 * 4.0 / 3.0;

pub fn smallest() -> Cache {
    Cache::new_lru_cache(LEAST_BYTES)
}

pub fn fit(cache: &mut Cache, database: &Database) {
    let ids = estimate_ids(database);
    let wanted = (ids as f64 * BYTES_PER_ID) as usize;
    cache.set_capacity(wanted.clamp(LEAST_BYTES, MOST_BYTES));
}
