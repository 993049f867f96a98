//! The Bloom filters that together cover all remembered ids.
//!
//! A Bloom filter cannot grow, and nothing can be taken out of one. So a new one is begun when the
//! last is full, or now and then under a replay window, and each is dropped once its ids are
//! forgotten.

use std::sync::{Arc, OnceLock};

use suprabft_chain::{ReplayRule, Timestamp, TxId};

use super::bloom_filter::BloomFilter;

const IDS_PER_BLOOM_FILTER: usize = 16 << 20;
/// The Bloom filters have room for no more, which takes 512 MiB. Beyond it the youngest lets more
/// and more through, and RocksDB's filters take over.
pub const MOST_IDS: usize = 16 * IDS_PER_BLOOM_FILTER;
/// A Bloom filter with fewer ids than this is as good as new.
const RENEWED_AFTER_IDS: usize = 1_000_000;

/// One that gets no more ids.
pub struct Retired {
    /// Until it is there, no id is ruled out.
    pub bloom_filter: Arc<OnceLock<BloomFilter>>,
    pub capacity: usize,
    pub last_date: Timestamp,
}

pub struct Generations {
    young: BloomFilter,
    young_ids: usize,
    retired: Vec<Retired>,
}

impl Generations {
    /// `stored` covers the ids on disk.
    pub fn after(stored: Retired) -> Self {
        Self {
            young: BloomFilter::with_capacity(IDS_PER_BLOOM_FILTER),
            young_ids: 0,
            retired: vec![stored],
        }
    }

    /// The places among `ids` of those that may be remembered.
    pub fn suspects(&self, ids: &[TxId]) -> Vec<usize> {
        // A Bloom filter at a time and without a branch, so that the cache misses overlap.
        let mut is_suspect = Vec::from_iter(ids.iter().map(|id| self.young.may_hold(id)));
        for retired in &self.retired {
            let Some(bloom_filter) = retired.bloom_filter.get() else {
                return Vec::from_iter(0..ids.len());
            };
            for (is_suspect, id) in is_suspect.iter_mut().zip(ids) {
                *is_suspect |= bloom_filter.may_hold(id);
            }
        }
        (0..ids.len()).filter(|at| is_suspect[*at]).collect()
    }

    pub fn insert(&self, ids: &[TxId]) {
        for id in ids {
            self.young.insert(id);
        }
    }

    /// Call once a block with so many `ids` has been delivered under `rule`.
    pub fn renew(&mut self, ids: usize, rule: &ReplayRule) {
        self.young_ids += ids;
        self.retired.retain(|retired| rule.remembers(retired.last_date));
        let capacity = IDS_PER_BLOOM_FILTER
            + self.retired.iter().map(|retired| retired.capacity).sum::<usize>();
        let must_grow =
            self.young_ids >= IDS_PER_BLOOM_FILTER && capacity + IDS_PER_BLOOM_FILTER <= MOST_IDS;
        let must_forget =
            rule.forgets() && self.retired.is_empty() && self.young_ids >= RENEWED_AFTER_IDS;
        if must_grow || must_forget {
            let fresh = BloomFilter::with_capacity(IDS_PER_BLOOM_FILTER);
            self.retired.push(Retired {
                bloom_filter: Arc::new(std::mem::replace(&mut self.young, fresh).into()),
                capacity: IDS_PER_BLOOM_FILTER,
                last_date: rule.date(),
            });
            self.young_ids = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use suprabft_chain::UNDATED;

    use super::*;

    const IDS: [TxId; 3] = [TxId([1; 32]), TxId([2; 32]), TxId([3; 32])];

    fn after(bloom_filter: OnceLock<BloomFilter>, capacity: usize) -> Generations {
        Generations::after(Retired {
            bloom_filter: Arc::new(bloom_filter),
            capacity,
            last_date: UNDATED,
        })
    }

    #[test]
    fn nothing_is_ruled_out_until_the_stored_ids_have_been_read() {
        assert_eq!(after(OnceLock::new(), 0).suspects(&IDS), [0, 1, 2]);
    }

    #[test]
    fn a_full_bloom_filter_is_followed_by_another_up_to_the_limit_and_still_counts() {
        let mut generations =
            after(BloomFilter::with_capacity(0).into(), MOST_IDS - 2 * IDS_PER_BLOOM_FILTER);
        for id in &IDS[..2] {
            generations.insert(&[*id]);
            generations.renew(IDS_PER_BLOOM_FILTER, &ReplayRule::default());
            assert_eq!(generations.retired.len(), 2);
        }
        assert!(!generations.young.may_hold(&IDS[0]));
        assert_eq!(generations.suspects(&IDS), [0, 1]);
    }
}
