//! Getting what votes and commits need: batches, missing blocks, and whole stretches of chain.

use suprabft_crypto::PublicKey;

use super::Replica;
use crate::{
    Event, HeldBatch, Record, To,
    supply::{
        fetcher::{Item, Source, Want},
        tree::End,
    },
    types::*,
};

/// The most batches being fetched for blocks that have committed.
const FETCH_WINDOW: usize = 128;
/// A peer this many blocks ahead is not merely a moment quicker.
const AHEAD: u64 = 16;

impl Replica {
    pub(super) fn on_sealed(&mut self, batch: HashedBatch) {
        if !self.pool.holds(&batch.digest()) {
            self.send(To::All, Message::Batch(batch.batch().clone()));
            self.keep(batch, true);
        }
    }

    pub(super) fn on_batch(&mut self, from: PublicKey, batch: HashedBatch) {
        let (digest, author) = (batch.digest(), batch.batch().header.author);
        let wanted = self.fetcher.arrived(Item::Batch(digest), from, self.now.elapsed);
        let offered = author == from && self.pool.has_room_for(&author);
        if self.pool.holds(&digest) {
            self.pool.promote(&digest, &from);
        } else if wanted || offered {
            self.keep(batch, offered);
        } else if author == from {
            self.report(Event::OverQuota(author));
        }
    }

    fn keep(&mut self, batch: HashedBatch, offered: bool) {
        self.pool.insert(batch.digest(), HeldBatch { header: batch.batch().header, offered });
        self.effects.write.record(Record::Batch { batch, offered });
    }

    pub(super) fn on_reminder(&mut self, from: PublicKey, mut digests: Vec<BatchDigest>) {
        digests.iter().for_each(|digest| self.pool.promote(digest, &from));
        digests.retain(|digest| !self.pool.holds(digest));
        if !digests.is_empty() && self.pool.has_room_for(&from) {
            self.report(Event::Reminded);
            self.send(To::One(from), Message::Request(Request::Batches(digests)));
        }
    }

    pub(super) fn on_block(&mut self, from: PublicKey, block: Block) {
        if self.fetcher.arrived(Item::Block(block.digest()), from, self.now.elapsed) {
            self.tree.insert(block);
        }
    }

    pub(super) fn on_segment(&mut self, from: PublicKey, segment: Vec<Committed>) {
        // Only a segment that covers the next height is taken, so that at most two are ever held.
        let next = self.tree.tip().height.next();
        let Some(first) = segment.iter().find(|c| c.block.header.height == next) else { return };
        if first.block.header.parent != self.tree.tip().digest() {
            return self.report(Event::Conflict(next));
        }
        self.fetcher.arrived(Item::Segment(next), from, self.now.elapsed);
        if let Some(proof) = segment.last().and_then(|last| last.proof.as_ref()) {
            self.on_qc(&proof.qc);
        }
        for Committed { block, proof } in segment {
            self.tree.insert(block);
            proof.into_iter().for_each(|proof| self.tree.add_proof(proof));
        }
    }

    pub(super) fn fetch(&mut self) {
        let (wants, committee) = (self.wants(), &self.term.verifier.epoch().committee);
        let requests = self.fetcher.plan(wants, &self.peers, committee, self.now.elapsed);
        for (peer, request) in requests {
            self.report(Event::Asked(request.clone()));
            self.send(To::One(peer), Message::Request(request));
        }
    }

    /// Everything that is missing now, worked out afresh so that nothing can be forgotten.
    fn wants(&self) -> Vec<Want> {
        let tip = self.tree.tip().height;
        let claimed = self.peers.present(self.now.elapsed).map(|(_, height)| height);
        let highest = claimed.fold(self.tree.proved_height(), Height::max);
        let urgent = highest > tip.plus(AHEAD);
        let holders = |height, block| {
            self.tree
                .qc_for(block)
                .map_or(Source::Reached(height), |qc| Source::Signers(qc.clone()))
        };

        let mut wants = Vec::new();
        let mut proved = self.tree.proved_blocks().peekable();
        if proved.peek().is_none() && highest > tip {
            let source = Source::Reached(tip.next());
            wants.push(Want { item: Item::Segment(tip.next()), source, urgent });
        }
        // Walking back block by block is for short gaps, and for those that no segment can fill.
        let by_segments = self.tree.is_far_behind() && self.is_surely_overtaken();
        for gap in self.gaps().filter(|_| !by_segments) {
            if let End::Missing((height, digest)) = gap {
                wants.push(Want {
                    item: Item::Block(digest),
                    source: holders(height, digest),
                    urgent,
                });
            }
        }
        let to_commit = proved.flat_map(|block| {
            self.missing_batches(block, urgent, move || {
                holders(block.header.height, block.digest())
            })
        });
        let to_prepare = self.candidates().flat_map(|Proposal { block, .. }| {
            self.missing_batches(block, false, || Source::Proposer(block.header.proposer))
        });
        wants.extend(to_commit.take(FETCH_WINDOW).chain(to_prepare));
        wants
    }

    /// Whether a weak quorum, and so someone honest, claims a longer chain.
    fn is_surely_overtaken(&self) -> bool {
        let committee = &self.epoch().committee;
        let ahead = self
            .peers
            .present(self.now.elapsed)
            .filter(|(_, height)| *height > self.tree.tip().height);
        committee.weigh(ahead.filter_map(|(peer, _)| committee.seat_of(&peer)))
            >= committee.weak_quorum()
    }

    fn missing_batches(
        &self,
        block: &Block,
        urgent: bool,
        source: impl Fn() -> Source,
    ) -> impl Iterator<Item = Want> {
        let missing = block.batches.iter().filter(|digest| !self.pool.holds(digest));
        missing.map(move |digest| Want { item: Item::Batch(*digest), source: source(), urgent })
    }
}
