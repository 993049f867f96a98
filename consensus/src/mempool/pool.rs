//! The uncommitted batches that a replica holds. Their bytes are on disk; this is the catalogue.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;
use suprabft_chain::{
    BatchDigest, BatchHeader, Block, Height, HeldBatch, MAX_BATCH_BYTES, Origin, Timestamp,
};
use suprabft_crypto::PublicKey;

/// The most that a replica may hold of its own uncommitted batches.
pub const MAX_OWN_BYTES: usize = 64 << 20;
/// What each peer may have waiting here: twice its own limit, since we may commit after it does.
const QUOTA_BYTES: usize = 2 * MAX_OWN_BYTES;
/// A batch counts as at least this large, so that a quota bounds their number too.
pub const MIN_BATCH_CHARGE: usize = 8 << 10;
/// Committed batches are remembered for a while, so that a late copy is not ordered again.
const REMEMBERED: usize = 16_384;

/// A transaction counts as this much more than its bytes, for the hashing and indexing of its id.
pub const TRANSACTION_CHARGE: usize = 128;

/// What a batch takes of its author's quota, and of its share of a block.
pub fn charge(header: &BatchHeader) -> usize {
    (header.size as usize + TRANSACTION_CHARGE * header.count as usize).max(MIN_BATCH_CHARGE)
}

/// What some batches add up to.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub bytes: u64,
    pub transactions: u64,
}

impl Extent {
    pub fn of(header: &BatchHeader) -> Self {
        Self { bytes: header.size.into(), transactions: header.count.into() }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            transactions: self.transactions + other.transactions,
        }
    }
}

#[derive(Default)]
struct Queue {
    oldest_first: BTreeSet<(Timestamp, BatchDigest)>,
    charged: usize,
}

pub struct Pool {
    /// The two hash maps are never iterated, so their order cannot show.
    held: HashMap<BatchDigest, BatchHeader>,
    /// The offered batches, by author. No queue is empty.
    queues: BTreeMap<PublicKey, Queue>,
    fetched: BTreeSet<BatchDigest>,
    /// The offers that were here at the last call of [`Self::demote_lingering`].
    lingering: Vec<BatchDigest>,
    /// Each with the height of the last block that lists it.
    committed: HashMap<BatchDigest, (BatchHeader, Height)>,
    /// Each with the time of its sealing.
    committed_order: VecDeque<(BatchDigest, Timestamp)>,
    /// A batch that was sealed until then may have committed, and been forgotten.
    forgotten_until: Timestamp,
}

impl Pool {
    pub fn new(now: Timestamp) -> Self {
        Self {
            held: HashMap::default(),
            queues: BTreeMap::new(),
            fetched: BTreeSet::new(),
            lingering: Vec::new(),
            committed: HashMap::default(),
            committed_order: VecDeque::new(),
            forgotten_until: now,
        }
    }

    /// Whether a batch that is not here can have committed all the same.
    pub fn may_have_forgotten(&self, batch: &BatchHeader) -> bool {
        batch.time < self.forgotten_until
    }

    /// The header of an uncommitted batch.
    pub fn header(&self, digest: &BatchDigest) -> Option<&BatchHeader> {
        self.held.get(digest)
    }

    /// `None` unless the batch's bytes are on disk.
    fn extent_of(&self, digest: &BatchDigest) -> Option<Extent> {
        let committed = || self.committed.get(digest).map(|(header, _)| header);
        self.header(digest).or_else(committed).map(Extent::of)
    }

    pub fn holds(&self, digest: &BatchDigest) -> bool {
        self.extent_of(digest).is_some()
    }

    pub fn holds_all(&self, block: &Block) -> bool {
        block.batches.iter().all(|digest| self.holds(digest))
    }

    /// The sum of those of the block's batches that are here, committed ones included.
    pub fn extent_held_of(&self, block: &Block) -> Extent {
        let extents = block.batches.iter().filter_map(|digest| self.extent_of(digest));
        extents.fold(Extent::default(), Extent::plus)
    }

    pub fn has_capacity_for(&self, author: &PublicKey) -> bool {
        self.queues.get(author).is_none_or(|queue| queue.charged + MAX_BATCH_BYTES <= QUOTA_BYTES)
    }

    pub fn has_offers(&self) -> bool {
        !self.queues.is_empty()
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    /// Adds a batch that is not yet held.
    pub fn insert(&mut self, digest: BatchDigest, HeldBatch { header, origin }: HeldBatch) {
        self.held.insert(digest, header);
        match origin {
            Origin::Offered => {
                let queue = self.queues.entry(header.author).or_default();
                queue.oldest_first.insert((header.time, digest));
                queue.charged += charge(&header);
            }
            Origin::Fetched => {
                self.fetched.insert(digest);
            }
        }
    }

    /// Counts a batch that was fetched for some block as offered, now that `from` has offered it.
    pub fn promote(&mut self, digest: &BatchDigest, from: &PublicKey) {
        if let Some(&header) = self.held.get(digest)
            && header.author == *from
            && self.has_capacity_for(from)
            && self.fetched.remove(digest)
        {
            self.insert(*digest, HeldBatch { header, origin: Origin::Offered });
        }
    }

    /// Counts as fetched, and so as soon to be swept, what others than `me` had offered by the last
    /// call already.
    pub fn demote_lingering(&mut self, me: &PublicKey) {
        for digest in std::mem::take(&mut self.lingering) {
            if let Some(&header) = self.held.get(&digest)
                && self.fetched.insert(digest)
            {
                self.dequeue(&digest, &header);
            }
        }
        let others = self.authors().filter(|author| *author != me);
        self.lingering = others.flat_map(|author| self.offered_by(author)).collect();
    }

    fn dequeue(&mut self, digest: &BatchDigest, header: &BatchHeader) {
        let Some(queue) = self.queues.get_mut(&header.author) else { return };
        queue.oldest_first.remove(&(header.time, *digest));
        queue.charged -= charge(header);
        if queue.oldest_first.is_empty() {
            self.queues.remove(&header.author);
        }
    }

    pub fn commit(&mut self, digest: &BatchDigest, height: Height) {
        if let Some((_, listed_at)) = self.committed.get_mut(digest) {
            *listed_at = height;
        }
        let Some(header) = self.held.remove(digest) else { return };
        if !self.fetched.remove(digest) {
            self.dequeue(digest, &header);
        }
        self.committed.insert(*digest, (header, height));
        self.committed_order.push_back((*digest, header.time));
    }

    /// Forgets the oldest committed batches, and returns the fetched ones, unless a block needs them.
    pub fn sweep<'a>(
        &mut self,
        listed: impl Iterator<Item = &'a BatchDigest>,
        now: Timestamp,
    ) -> Vec<BatchDigest> {
        let excess = self.committed_order.len().saturating_sub(REMEMBERED);
        let mut oldest = BTreeMap::from_iter(self.committed_order.drain(..excess));
        let mut unneeded = self.fetched.clone();
        if !oldest.is_empty() || !unneeded.is_empty() {
            for digest in listed {
                unneeded.remove(digest);
                self.committed_order.extend(oldest.remove_entry(digest));
            }
        }
        // The clock may have been set back.
        self.forgotten_until = self.forgotten_until.min(now);
        for (digest, sealed) in oldest {
            self.forgotten_until = self.forgotten_until.max(sealed.next().min(now));
            self.committed.remove(&digest);
        }
        for digest in &unneeded {
            self.fetched.remove(digest);
            self.held.remove(digest);
        }
        unneeded.into_iter().collect()
    }

    /// Forgets the batches that are about to be pruned, since no block from `prune_height` on has
    /// them. Those that an uncommitted block has `listed` again count as fetched instead, and are
    /// returned.
    pub fn forget_below(
        &mut self,
        prune_height: Height,
        listed: &BTreeSet<&BatchDigest>,
        now: Timestamp,
    ) -> Vec<HeldBatch> {
        let mut spared = Vec::new();
        for (digest, sealed) in std::mem::take(&mut self.committed_order) {
            let (header, listed_at) = self.committed[&digest];
            if listed_at >= prune_height {
                self.committed_order.push_back((digest, sealed));
                continue;
            }
            self.committed.remove(&digest);
            self.forgotten_until = self.forgotten_until.max(sealed.next().min(now));
            if listed.contains(&digest) {
                let held = HeldBatch { header, origin: Origin::Fetched };
                self.insert(digest, held);
                spared.push(held);
            }
        }
        spared
    }

    /// The batches that `author` offered, oldest first.
    pub fn offered_by(&self, author: &PublicKey) -> impl Iterator<Item = BatchDigest> + '_ {
        let queue = self.queues.get(author).into_iter();
        queue.flat_map(|queue| queue.oldest_first.iter().map(|(_, digest)| *digest))
    }

    /// Those that have offered a batch.
    pub fn authors(&self) -> impl Iterator<Item = &PublicKey> {
        self.queues.keys()
    }
}

#[cfg(test)]
mod tests {
    use suprabft_chain::Epoch;
    use suprabft_crypto::sha256;

    use super::{
        BatchDigest, BatchHeader, Height, HeldBatch, Origin, Pool, PublicKey, REMEMBERED, Timestamp,
    };

    #[test]
    fn a_committed_batch_is_remembered_while_a_block_lists_it_again() {
        let now = Timestamp(1);
        let author = PublicKey([0; 32]);
        let header =
            BatchHeader { author, epoch: Epoch(0), time: now, count: 0, size: 0, root: [0; 32] };
        let digests =
            Vec::from_iter((0..REMEMBERED + 2).map(|n| BatchDigest(sha256(&n.to_be_bytes()))));
        let mut pool = Pool::new(now);
        for digest in &digests {
            pool.insert(*digest, HeldBatch { header, origin: Origin::Offered });
            pool.commit(digest, Height(1));
        }
        pool.sweep(digests[..1].iter(), now);
        assert!(pool.holds(&digests[0]) && !pool.holds(&digests[1]));
    }
}
