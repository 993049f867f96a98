//! The supply as a whole: what it does with each message, and what it tells an engine.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use suprabft_chain::{
    BatchDigest, Block, CommitProof, Committed, EpochInfo, HashedBatch, Header, Height, HeldBatch,
    Origin, Record, Round, Saved, SignedChange,
};
use suprabft_crypto::PublicKey;

use super::{
    fetcher::{Fetcher, Item},
    message::Message,
    peers::{PeerView, Peers},
    pool::Pool,
    tree::{End, Tree},
    wants::Wants,
};
use crate::{
    engine::{Availability, Blocks, Needs, Payload, Place},
    event::Event,
    output::{Output, To},
    request::{MAX_DIGESTS, Request},
    status::Status,
    timing::{Interval, Now, Timing},
};

/// A replica that is far behind still votes, as it may be needed for a quorum, but only until it
/// holds this many blocks that it cannot yet commit.
const MAX_BLOCKS_WHILE_BEHIND: usize = 2048;

pub struct Supply {
    me: PublicKey,
    epoch: Arc<EpochInfo>,
    tree: Tree,
    pool: Pool,
    peers: Peers,
    fetcher: Fetcher,
    /// Offered to every leader until the epoch ends.
    change: Option<Arc<SignedChange>>,
    reminder_timer: Interval,
    /// Our own batches that were waiting when that timer last ticked.
    were_waiting: BTreeSet<BatchDigest>,
    /// The answer to the call that is under way.
    out: Output<Message>,
}

impl Supply {
    pub fn new<S>(me: PublicKey, timing: Timing, saved: Saved<S>, now: Now) -> Self {
        let mut pool = Pool::default();
        for held in saved.batches {
            pool.insert(held.header.digest(), held);
        }
        Self {
            me,
            epoch: Arc::new(saved.epoch),
            tree: Tree::new(saved.tip, saved.blocks),
            pool,
            peers: Peers::new(timing.longest_silence(), now.elapsed),
            fetcher: Fetcher::new(timing),
            change: None,
            reminder_timer: Interval::new(timing.repeat_interval(), now.elapsed),
            were_waiting: BTreeSet::new(),
            out: Output::default(),
        }
    }

    /// The last committed block.
    pub fn tip(&self) -> &Header {
        self.tree.tip()
    }

    pub fn peers(&self) -> &BTreeMap<PublicKey, PeerView> {
        self.peers.views()
    }

    pub fn uncommitted_batches(&self) -> usize {
        self.pool.len()
    }

    /// The change that this replica offers until the epoch ends. After a restart it offers none,
    /// but one in an uncommitted block may still take effect.
    pub fn pending_change(&self) -> Option<&Arc<SignedChange>> {
        let mut proposed = self.tree.blocks().filter_map(|block| block.change.as_ref());
        match &self.change {
            Some(offered) => Some(offered),
            None => proposed.find(|signed| signed.change.epoch > self.epoch.number),
        }
    }

    /// When it next needs a turn, if nothing happens first.
    pub fn deadline(&self) -> Duration {
        self.fetcher.deadline().min(self.reminder_timer.deadline())
    }

    /// Spreads a batch of this replica's own.
    pub fn offer(&mut self, batch: HashedBatch) -> Output<Message> {
        if !self.pool.holds(&batch.digest()) {
            self.out.send(To::All, Message::Batch(batch.batch().clone()));
            self.hold(batch, Origin::Offered);
        }
        self.out.take()
    }

    pub fn on_heard(&mut self, peer: PublicKey, now: Now) {
        if peer != self.me {
            self.peers.heard(peer, now.elapsed);
        }
    }

    pub fn on_lost(&mut self, peer: PublicKey) {
        self.peers.lost(peer);
    }

    /// Returns the status that this one replaces.
    pub fn on_status(&mut self, peer: PublicKey, status: Status, now: Now) -> Option<Status> {
        self.peers.update(peer, status, now)
    }

    /// All that was sent to `peer` so far may have been lost.
    pub fn on_reconnected(&mut self, peer: PublicKey) -> Output<Message> {
        let waiting = self.own_waiting_batches();
        if !waiting.is_empty() {
            self.out.send(To::One(peer), Message::Reminder(waiting));
        }
        self.out.take()
    }

    /// Also returns the proof of the blocks that it has taken as committed, if it has.
    pub fn on_message(
        &mut self,
        from: PublicKey,
        message: Message<HashedBatch>,
        now: Now,
    ) -> (Output<Message>, Option<CommitProof>) {
        let mut proof = None;
        match message {
            Message::Change(change) => self.on_change(change),
            Message::Batch(batch) => self.on_batch(from, batch, now),
            Message::Reminder(digests) => self.on_reminder(from, digests),
            Message::Request(request) => self.out.requests.push((from, request)),
            Message::Block(block) => self.on_block(from, block, now),
            Message::Segment(segment) => proof = self.on_segment(from, segment, now),
        }
        (self.out.take(), proof)
    }

    /// The engine has found that a block has committed.
    pub fn on_decision(&mut self, proof: CommitProof) {
        self.tree.add_live_proof(proof);
    }

    pub fn on_epoch(&mut self, epoch: Arc<EpochInfo>) {
        self.epoch = epoch;
        self.change = None;
    }

    /// Fills gaps from proposals that the engine saw but did not vote for.
    pub fn adopt_proposed_blocks(&mut self, needs: &impl Needs) {
        let proposed = |gap| needs.proposed().find(|block| Place::of(&block.header) == gap);
        while let Some(block) = self.tree.gaps(needs.head()).into_iter().find_map(proposed) {
            self.tree.insert(block.clone());
        }
    }

    /// Takes the next blocks of the chain, once they are proved and here in full. The caller records
    /// them, and then calls [`Self::prune`].
    pub fn commit(&mut self) -> Option<Vec<Committed>> {
        let run = self.tree.commit(|block| self.pool.holds_all(block))?;
        for digest in run.iter().flat_map(|committed| &committed.block.batches) {
            self.pool.commit(digest);
        }
        Some(run)
    }

    /// Drops the blocks that can no longer commit.
    pub fn prune(&mut self) -> Output<Message> {
        self.out.records.append(&mut self.tree.prune());
        self.out.take()
    }

    /// Drops the fetched batches that no block lists any more.
    pub fn sweep(&mut self, needs: &impl Needs) -> Output<Message> {
        for digest in self.pool.sweep(self.tree.blocks().chain(needs.proposed())) {
            self.out.records.push(Record::DropBatch(digest));
        }
        self.out.take()
    }

    /// Asks for what the chain and the engine lack, as far as that is due.
    pub fn fetch(&mut self, needs: &impl Needs, now: Now) -> Output<Message> {
        let committee = &self.epoch.committee;
        let missing = Wants {
            needs,
            tree: &self.tree,
            pool: &self.pool,
            peers: &self.peers,
            committee,
            now: now.elapsed,
        };
        let mut wants = missing.for_commits();
        for block in needs.votable() {
            if self.availability(block) == Availability::Partial {
                wants.extend(missing.for_vote(block));
            }
        }
        for (peer, request) in self.fetcher.plan(wants, &self.peers, committee, now.elapsed) {
            self.out.report(Event::Asked(request.clone()));
            self.out.send(To::One(peer), Message::Request(request));
        }
        self.out.take()
    }

    /// Offers again what has waited for a whole period, by digest, since most peers will have it.
    pub fn remind(&mut self, now: Now) -> Output<Message> {
        if self.reminder_timer.tick(now.elapsed) {
            let waiting = self.own_waiting_batches();
            let mut overdue = waiting.clone();
            overdue.retain(|digest| self.were_waiting.contains(digest));
            self.were_waiting = BTreeSet::from_iter(waiting);
            if !overdue.is_empty() {
                self.out.send(To::All, Message::Reminder(overdue));
            }
            if let Some(change) = &self.change {
                self.out.send(To::All, Message::Change(change.clone()));
            }
        }
        self.out.take()
    }

    /// The oldest, as many as one reminder holds.
    fn own_waiting_batches(&self) -> Vec<BatchDigest> {
        self.pool.offered_by(&self.me).take(MAX_DIGESTS).collect()
    }

    /// The first change to arrive is kept. If a rival commits, the epoch ends all the same.
    fn on_change(&mut self, change: Arc<SignedChange>) {
        if self.change.is_none() {
            self.change = Some(change.clone());
            self.out.send(To::All, Message::Change(change));
        }
    }

    fn on_batch(&mut self, from: PublicKey, batch: HashedBatch, now: Now) {
        let digest = batch.digest();
        let is_from_author = batch.batch().header.author == from;
        let was_wanted = self.fetcher.arrived(Item::Batch(digest), from, now.elapsed);
        if self.pool.holds(&digest) {
            self.pool.promote(&digest, &from);
        } else if is_from_author && self.pool.has_room_for(&from) {
            self.hold(batch, Origin::Offered);
        } else if was_wanted {
            self.hold(batch, Origin::Fetched);
        } else if is_from_author {
            self.out.report(Event::OverQuota(from));
        }
    }

    fn hold(&mut self, batch: HashedBatch, origin: Origin) {
        self.pool.insert(batch.digest(), HeldBatch { header: batch.batch().header, origin });
        self.out.records.push(Record::Batch(batch, origin));
    }

    fn on_reminder(&mut self, from: PublicKey, mut digests: Vec<BatchDigest>) {
        for digest in &digests {
            self.pool.promote(digest, &from);
        }
        digests.retain(|digest| !self.pool.holds(digest));
        if !digests.is_empty() && self.pool.has_room_for(&from) {
            self.out.report(Event::Reminded);
            self.out.send(To::One(from), Message::Request(Request::Batches(digests)));
        }
    }

    fn on_block(&mut self, from: PublicKey, block: Block, now: Now) {
        if self.fetcher.arrived(Item::Block(block.digest()), from, now.elapsed) {
            self.tree.insert(block);
        }
    }

    /// Only a segment that covers the next height is taken, so that at most two are ever held.
    fn on_segment(
        &mut self,
        from: PublicKey,
        segment: Vec<Committed>,
        now: Now,
    ) -> Option<CommitProof> {
        let next = self.tip().height.next();
        let first = segment.iter().find(|committed| committed.block.header.height == next)?;
        if first.block.header.parent != self.tip().digest() {
            self.out.report(Event::Conflict(next));
            return None;
        }
        self.fetcher.arrived(Item::Segment(next), from, now.elapsed);
        let last_proof = segment.last()?.proof.clone();
        for Committed { block, proof } in segment {
            self.tree.insert(block);
            if let Some(proof) = proof {
                self.tree.add_proof(proof);
            }
        }
        last_proof
    }
}

impl Blocks for Supply {
    fn get(&self, place: Place) -> Option<&Block> {
        self.tree.get(place)
    }

    fn availability(&self, block: &Block) -> Availability {
        let is_swamped =
            self.tree.is_far_behind() && self.tree.blocks().len() > MAX_BLOCKS_WHILE_BEHIND;
        if is_swamped || self.pool.bytes_held_of(block) > self.epoch.parameters.max_block_bytes {
            Availability::Refused
        } else if self.pool.holds_all(block) {
            Availability::Whole
        } else {
            Availability::Partial
        }
    }

    fn keep(&mut self, block: &Block) -> Option<Record> {
        self.tree.store(block)
    }

    fn has_work(&self, top: &Header) -> bool {
        if self.pool.has_offers() || self.change.is_some() || self.tree.is_far_behind() {
            return true;
        }
        // A block that is missing may hold anything.
        let branch = self.tree.branch(top);
        branch.end != End::Tip || branch.blocks.iter().any(|block| !block.is_empty())
    }

    fn payload(&self, parent: &Header, round: Round) -> Payload {
        let ancestors = self.tree.branch(parent);
        // Without all the ancestors, there is no telling which batches they have ordered.
        let batches = if ancestors.end == End::Tip {
            self.pool.select(&ancestors.blocks, self.epoch.parameters.max_block_bytes, round)
        } else {
            Vec::new()
        };
        Payload { batches, change: self.change.clone() }
    }

    fn proved_height(&self) -> Height {
        self.tree.proved_height()
    }

    fn absent_from(&self, validator: &PublicKey) -> Duration {
        self.peers.absent_from(validator, self.epoch.number)
    }
}
