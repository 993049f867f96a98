//! The uncommitted batches that a replica holds. Their bytes are on disk; this is the catalogue.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use suprabft_chain::{
    BatchDigest, BatchHeader, Block, HeldBatch, MAX_BATCH_BYTES, MAX_BLOCK_BATCHES, Origin, Round,
    Timestamp,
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

fn charge(header: &BatchHeader) -> usize {
    (header.size as usize).max(MIN_BATCH_CHARGE)
}

#[derive(Default)]
struct Queue {
    oldest_first: BTreeSet<(Timestamp, BatchDigest)>,
    charged: usize,
}

#[derive(Default)]
pub struct Pool {
    held: BTreeMap<BatchDigest, BatchHeader>,
    /// The offered batches, by author. No queue is empty.
    queues: BTreeMap<PublicKey, Queue>,
    fetched: BTreeSet<BatchDigest>,
    committed_sizes: BTreeMap<BatchDigest, u32>,
    committed_order: VecDeque<BatchDigest>,
}

impl Pool {
    /// The batch's size, if its bytes are on disk.
    fn size_of(&self, digest: &BatchDigest) -> Option<u32> {
        let held = self.held.get(digest).map(|header| header.size);
        held.or_else(|| self.committed_sizes.get(digest).copied())
    }

    pub fn holds(&self, digest: &BatchDigest) -> bool {
        self.size_of(digest).is_some()
    }

    pub fn holds_all(&self, block: &Block) -> bool {
        block.batches.iter().all(|digest| self.holds(digest))
    }

    /// The size of those of the block's batches that are here.
    pub fn bytes_held_of(&self, block: &Block) -> u64 {
        block.batches.iter().filter_map(|digest| self.size_of(digest)).map(u64::from).sum()
    }

    pub fn has_room_for(&self, author: &PublicKey) -> bool {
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
            && self.has_room_for(from)
            && self.fetched.remove(digest)
        {
            self.insert(*digest, HeldBatch { header, origin: Origin::Offered });
        }
    }

    pub fn commit(&mut self, digest: &BatchDigest) {
        let Some(header) = self.held.remove(digest) else { return };
        if !self.fetched.remove(digest)
            && let Some(queue) = self.queues.get_mut(&header.author)
        {
            queue.oldest_first.remove(&(header.time, *digest));
            queue.charged -= charge(&header);
            if queue.oldest_first.is_empty() {
                self.queues.remove(&header.author);
            }
        }
        self.committed_sizes.insert(*digest, header.size);
        self.committed_order.push_back(*digest);
    }

    /// Forgets the oldest committed batches, and returns the fetched ones that no block needs.
    pub fn sweep<'a>(&mut self, blocks: impl Iterator<Item = &'a Block>) -> Vec<BatchDigest> {
        let excess = self.committed_order.len().saturating_sub(REMEMBERED);
        for digest in self.committed_order.drain(..excess) {
            self.committed_sizes.remove(&digest);
        }
        let mut unneeded = self.fetched.clone();
        if !unneeded.is_empty() {
            for digest in blocks.flat_map(|block| &block.batches) {
                unneeded.remove(digest);
            }
        }
        for digest in &unneeded {
            self.fetched.remove(digest);
            self.held.remove(digest);
        }
        unneeded.into_iter().collect()
    }

    /// The batches that `author` offered, oldest first.
    pub fn offered_by(&self, author: &PublicKey) -> impl Iterator<Item = BatchDigest> + '_ {
        let queue = self.queues.get(author).into_iter();
        queue.flat_map(|queue| queue.oldest_first.iter().map(|(_, digest)| *digest))
    }

    /// A payload: from all authors in turn, oldest first. The first author changes with the round,
    /// so that none is always the one left out of a full block.
    pub fn select(&self, ancestors: &[&Block], mut room: u64, round: Round) -> Vec<BatchDigest> {
        let ordered: BTreeSet<_> = ancestors.iter().flat_map(|block| &block.batches).collect();
        let unordered = |author| self.offered_by(author).filter(|digest| !ordered.contains(digest));
        let mut turns: VecDeque<_> = self.queues.keys().map(unordered).collect();
        if !turns.is_empty() {
            turns.rotate_left((round.0 % turns.len() as u64) as usize);
        }
        let mut payload = Vec::new();
        while payload.len() < MAX_BLOCK_BATCHES
            && let Some(mut queue) = turns.pop_front()
        {
            // An author whose next batch does not fit gets no further turn.
            if let Some(digest) = queue.next()
                && let Some(left) = room.checked_sub(self.held[&digest].size.into())
            {
                room = left;
                payload.push(digest);
                turns.push_back(queue);
            }
        }
        payload
    }
}
