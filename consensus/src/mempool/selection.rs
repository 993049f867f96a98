//! Which batches a leader lists. Authors share a block by weight, in bytes and work alike.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
};

use suprabft_chain::{BatchDigest, Block, EpochInfo, MAX_BLOCK_BATCHES, Round};
use suprabft_crypto::PublicKey;

use super::{
    holdings::{ASKED_AGAIN, Holdings, Spread},
    peers::Peers,
    pool::{Extent, Pool, charge},
    reputation::Reputation,
    undelivered::{MAX_UNDELIVERED, Undelivered},
};

/// An author on probation gets no further batch into a block once it has this much there.
const PROBATION_CHARGE: u64 = 512 << 10;

pub struct Selection<'a> {
    pub epoch: &'a EpochInfo,
    pub pool: &'a Pool,
    pub peers: &'a Peers,
    pub reputation: &'a Reputation,
    pub holdings: &'a Holdings,
    pub undelivered: &'a Undelivered,
    /// The uncommitted blocks that the new one builds on.
    pub ancestors: &'a [&'a Block],
    pub round: Round,
}

/// One author's part in the selection.
struct Claim<I> {
    author: PublicKey,
    weight: u64,
    /// Its batches that no ancestor lists, oldest first.
    batches: I,
    /// One of those is overdue, and takes with it all that a quorum holds.
    is_overdue: bool,
    /// How many abandoned ones have been left out.
    skipped: usize,
    /// What it has in this block so far.
    charged: u64,
    /// Its transactions that are listed, and not yet delivered.
    undelivered: u64,
}

impl Selection<'_> {
    /// Each next batch is from the author that has had least for its weight.
    pub fn batches(&self) -> Vec<BatchDigest> {
        let ordered = self.ancestors.iter().flat_map(|block| &block.batches).collect();
        let mut claims = self.claims(&ordered);
        let total_weight: u64 = claims.iter().map(|claim| claim.weight).sum();
        let mut undelivered: u64 = claims.iter().map(|claim| claim.undelivered).sum();
        let mut turns: BinaryHeap<_> = (0..claims.len()).map(|at| Reverse((0, at))).collect();
        let mut payload = Vec::new();
        let mut extent = Extent::default();
        let capacity = self.capacity();
        // An author that is passed over gets no further turn.
        while payload.len() < MAX_BLOCK_BATCHES
            && let Some(Reverse((_, at))) = turns.pop()
        {
            let claim = &mut claims[at];
            let Some(digest) = self.next_batch(claim) else { continue };
            let header = self.pool.header(&digest).expect("an offered batch is held");
            let larger = extent.plus(Extent::of(header));
            let fits =
                larger.bytes <= capacity.bytes && larger.transactions <= capacity.transactions;
            let is_within_share = claim.undelivered * total_weight < MAX_UNDELIVERED * claim.weight;
            let has_spare_capacity = undelivered < MAX_UNDELIVERED / 2;
            if fits && (is_within_share || has_spare_capacity) && self.is_safe(&digest, claim) {
                payload.push(digest);
                extent = larger;
                undelivered += u64::from(header.count);
                claim.undelivered += u64::from(header.count);
                claim.charged += charge(header) as u64;
                turns.push(Reverse((claim.charged / claim.weight, at)));
            }
        }
        payload
    }

    /// An author that has lost its disk may leave a few batches with too few peers. Its later ones
    /// must not wait behind those for as long as it is suspected.
    fn next_batch(
        &self,
        claim: &mut Claim<impl Iterator<Item = BatchDigest>>,
    ) -> Option<BatchDigest> {
        loop {
            let batch = claim.batches.next()?;
            let committee = &self.epoch.committee;
            let spread = self.holdings.spread(&claim.author, &batch, committee, self.peers);
            if spread != Spread::Abandoned || claim.skipped == ASKED_AGAIN {
                return Some(batch);
            }
            claim.skipped += 1;
        }
    }

    /// Whether the batch is unlikely to keep the voters waiting for long. All that a suspected author
    /// has hoarded would otherwise go in at once when its penalty is served.
    fn is_safe<I>(&self, batch: &BatchDigest, claim: &mut Claim<I>) -> bool {
        let author = &claim.author;
        if !self.reputation.suspected().contains_key(author) {
            return claim.charged < PROBATION_CHARGE || !self.reputation.is_on_probation(author);
        }
        match self.holdings.spread(author, batch, &self.epoch.committee, self.peers) {
            Spread::Enough => true,
            Spread::QuorumOnly { is_overdue } => {
                claim.is_overdue |= is_overdue;
                claim.is_overdue
            }
            Spread::Narrow | Spread::Abandoned => false,
        }
    }

    fn capacity(&self) -> Extent {
        Extent {
            bytes: self.epoch.parameters.max_block_bytes,
            transactions: self.undelivered.capacity_for(self.epoch.committee.leader(self.round)),
        }
    }

    /// The first author changes with the round, so that none is always left out of a full block.
    fn claims(
        &self,
        ordered: &BTreeSet<&BatchDigest>,
    ) -> Vec<Claim<impl Iterator<Item = BatchDigest>>> {
        let committee = &self.epoch.committee;
        let undelivered = self.undelivered_by_author(ordered);
        let mut claims = Vec::new();
        for author in self.pool.authors() {
            claims.push(Claim {
                author: *author,
                // An observer has clients too.
                weight: committee.weigh_keys([*author]).0.max(1),
                batches: self.pool.offered_by(author).filter(|digest| !ordered.contains(digest)),
                is_overdue: false,
                skipped: 0,
                charged: 0,
                undelivered: undelivered.get(author).copied().unwrap_or(0),
            });
        }
        if !claims.is_empty() {
            let first = self.round.0 % claims.len() as u64;
            claims.rotate_left(first as usize);
        }
        claims
    }

    /// What the ancestors list is soon to be delivered too. It counts by half, since on long links
    /// much is always under way, however quick delivery is.
    fn undelivered_by_author(&self, ordered: &BTreeSet<&BatchDigest>) -> BTreeMap<PublicKey, u64> {
        let mut undelivered = self.undelivered.by_author();
        for header in ordered.iter().filter_map(|digest| self.pool.header(digest)) {
            *undelivered.entry(header.author).or_default() += u64::from(header.count) / 2;
        }
        undelivered
    }
}
