//! Everything that is missing now, worked out afresh each turn so that nothing can be forgotten.

use std::time::Duration;

use suprabft_chain::{Block, Committee, Height};

use super::{
    fetcher::{Holders, Item, Want},
    peers::Peers,
    pool::Pool,
    reputation::Reputation,
    tree::Tree,
};
use crate::{
    engine::{BlockId, Needs},
    timing::Timing,
};

/// The most batches being fetched for blocks that have committed.
const FETCH_WINDOW: usize = 128;
/// A peer this many blocks ahead is not merely a moment quicker.
const AHEAD: u64 = 16;

pub struct Wants<'a, N> {
    pub needs: &'a N,
    pub tree: &'a Tree,
    pub pool: &'a Pool,
    pub peers: &'a Peers,
    pub committee: &'a Committee,
    pub reputation: &'a Reputation,
    pub timing: &'a Timing,
    pub now: Duration,
}

impl<N: Needs> Wants<'_, N> {
    /// What the chain needs to grow: a segment, single blocks, and the batches of proved blocks.
    pub fn for_commits(&self) -> Vec<Want> {
        let tip = self.tree.tip().height;
        let claimed = self.peers.present(self.now).map(|(_, height)| height);
        let highest = claimed.fold(self.tree.proved_height(), Height::max);
        let is_behind = highest > tip.plus(AHEAD);

        let mut wants = Vec::new();
        let mut proved = self.tree.proved_blocks().peekable();
        if proved.peek().is_none() && highest > tip {
            let holders = Holders::Reached(tip.next());
            let delay = if is_behind { Duration::ZERO } else { self.timing.fetch_delay() };
            wants.push(Want { item: Item::Segment(tip.next()), holders, delay });
        }
        // Walking back block by block is for short gaps, and for those that no segment can fill.
        let by_segments = self.tree.is_far_behind() && self.is_surely_overtaken();
        if !by_segments {
            // A block that is certified has long been sent, if it ever will be.
            for gap in self.tree.gaps(self.needs.head()) {
                let holders = self.holders(gap);
                wants.push(Want { item: Item::Block(gap.digest), holders, delay: Duration::ZERO });
            }
        }
        let delay = if is_behind { Duration::ZERO } else { self.batch_delay() };
        let certified = self.tree.unsigned(self.needs.head());
        let batches = proved.chain(certified).flat_map(|block| {
            self.missing_batches(block, self.holders(BlockId::of(&block.header)), delay)
        });
        wants.extend(batches.take(FETCH_WINDOW));
        wants
    }

    /// All that `block` lacks for a vote, which cannot wait for a window at a time.
    pub fn for_vote(&self, block: &Block) -> impl Iterator<Item = Want> {
        self.missing_batches(block, Holders::Proposer(block.header.proposer), self.batch_delay())
    }

    fn batch_delay(&self) -> Duration {
        if self.reputation.is_starved(self.now) {
            return self.timing.shortest_batch_delay();
        }
        self.timing.batch_delay(self.needs.usual_round())
    }

    fn holders(&self, block: BlockId) -> Holders {
        match self.needs.signers_of(block.digest) {
            Some(indices) => Holders::Validators(indices),
            None => Holders::Reached(block.height),
        }
    }

    /// Whether a weak quorum, and so someone honest, claims a longer chain.
    fn is_surely_overtaken(&self) -> bool {
        let tip = self.tree.tip().height;
        let ahead = self.peers.present(self.now).filter(|(_, height)| *height > tip);
        self.committee.weigh_keys(ahead.map(|(peer, _)| peer)) >= self.committee.weak_quorum()
    }

    fn missing_batches(
        &self,
        block: &Block,
        holders: Holders,
        delay: Duration,
    ) -> impl Iterator<Item = Want> {
        let missing = block.batches.iter().filter(|digest| !self.pool.holds(digest));
        missing.map(move |digest| Want {
            item: Item::Batch(*digest),
            holders: holders.clone(),
            delay,
        })
    }
}
