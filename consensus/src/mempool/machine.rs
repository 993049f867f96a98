//! The mempool as a whole: what it does with each message, and what it tells an engine.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use suprabft_chain::{
    BLOCK_VERSION, BatchDigest, BatchHeader, Block, CommitProof, Committed, EpochInfo, HashedBatch,
    Header, Height, HeldBatch, Origin, Record, Round, Saved, SignedChange,
};
use suprabft_crypto::PublicKey;

use super::{
    fetcher::{Company, Fetcher, Item},
    holdings::Holdings,
    message::Message,
    peers::{PeerView, Peers},
    pool::Pool,
    reputation::Reputation,
    segment,
    selection::Selection,
    tree::{End, Tree},
    undelivered::Undelivered,
    wants::Wants,
};
use crate::{
    engine::{Availability, BlockId, Blocks, Needs, Payload},
    event::Event,
    output::{Output, To},
    request::{MAX_DIGESTS, Request},
    status::Status,
    suspect::{Slowness, Suspect},
    timing::{Interval, Now, Timing},
};

/// A replica that is far behind still votes, as it may be needed for a quorum, but only until it
/// holds this many blocks that it cannot yet commit.
const MAX_BLOCKS_WHILE_BEHIND: usize = 2048;
/// An observer cannot order a batch, and the validators may never do so, as when it is a late copy of
/// one that only the observer has forgotten. So it keeps a peer's offer for one or two such periods.
const OBSERVED_OFFER_TIME: Duration = Duration::from_secs(30);

pub struct Mempool {
    me: PublicKey,
    timing: Timing,
    epoch: Arc<EpochInfo>,
    tree: Tree,
    pool: Pool,
    peers: Peers,
    fetcher: Fetcher,
    reputation: Reputation,
    holdings: Holdings,
    undelivered: Undelivered,
    /// Offered to every leader until the epoch ends.
    change: Option<Arc<SignedChange>>,
    reminder_timer: Interval,
    /// Our own batches that were waiting when that timer last ticked.
    were_waiting: BTreeSet<BatchDigest>,
    observed_offer_timer: Interval,
    /// The answer to the call that is under way.
    out: Output<Message>,
}

impl Mempool {
    pub fn new<S>(me: PublicKey, timing: Timing, saved: Saved<S>, now: Now) -> Self {
        let mut pool = Pool::new(now.wall);
        let mut out = Output::default();
        for held in saved.batches {
            pool.insert(held.header.digest(), held);
            // It may be one that has committed before, and that the disk would prune.
            if held.origin == Origin::Fetched {
                out.records.push(Record::KeepBatch(held));
            }
        }
        Self {
            me,
            timing,
            epoch: Arc::new(saved.epoch),
            tree: Tree::new(saved.tip, saved.blocks),
            pool,
            peers: Peers::new(timing.longest_silence(), now.elapsed),
            fetcher: Fetcher::new(timing),
            reputation: Reputation::new(timing),
            holdings: Holdings::new(me, timing, now.elapsed),
            undelivered: Undelivered::default(),
            change: None,
            reminder_timer: Interval::new(timing.repeat_interval(), now.elapsed),
            were_waiting: BTreeSet::new(),
            observed_offer_timer: Interval::new(OBSERVED_OFFER_TIME, now.elapsed),
            out,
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

    /// The authors and servers that it treats as slow.
    pub fn suspects(&self, now: Now) -> Vec<Suspect> {
        let authors = self.reputation.suspected().keys().map(|key| (*key, Slowness::Author));
        let servers =
            self.fetcher.servers().shunned(now.elapsed).map(|key| (key, Slowness::Server));
        authors.chain(servers).map(|(key, slowness)| Suspect { key, slowness }).collect()
    }

    /// When it next needs a turn, if nothing happens first.
    pub fn deadline(&self) -> Duration {
        self.fetcher.deadline().min(self.holdings.deadline()).min(self.reminder_timer.deadline())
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
            Message::Request(request) => self.on_request(from, request, now),
            Message::Block(block) => self.on_block(from, block, now),
            Message::Segment(segment) => proof = self.on_segment(from, segment, now),
            Message::Inquiry(digests) => self.on_inquiry(from, digests),
            Message::Holding(digests) => self.holdings.note_holder(from, &digests),
            Message::Earliest(height) => self.peers.note_earliest(from, height),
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
        self.reputation.enter_epoch();
    }

    pub fn on_delivered(&mut self, height: Height) {
        self.undelivered.note_delivered(height);
    }

    /// Fills gaps from proposals that the engine saw but did not vote for.
    pub fn adopt_proposed_blocks(&mut self, needs: &impl Needs) {
        let proposed = |gap| needs.proposed().find(|block| BlockId::of(&block.header) == gap);
        while let Some(block) = self.tree.gaps(needs.head()).into_iter().find_map(proposed) {
            self.tree.insert(block.clone());
        }
    }

    /// Takes the next blocks of the chain, once they are proved and here in full. The caller records
    /// them, and then calls [`Self::prune`].
    pub fn commit(&mut self) -> Option<Vec<Committed>> {
        let run = self.tree.commit(|block| self.pool.holds_all(block))?;
        if self.tree.is_far_behind() {
            self.undelivered.note_catch_up(self.tree.proved_height());
        }
        for Committed { block, .. } in &run {
            self.undelivered.add(block, &self.pool);
            for digest in &block.batches {
                self.pool.commit(digest, block.header.height);
            }
        }
        Some(run)
    }

    /// Drops the blocks that can no longer commit.
    pub fn prune(&mut self) -> Output<Message> {
        self.out.records.append(&mut self.tree.prune());
        self.out.take()
    }

    /// Drops the fetched batches that no block lists any more, and an observer's old offers.
    pub fn sweep(&mut self, needs: &impl Needs, now: Now) -> Output<Message> {
        let is_observer = self.epoch.committee.index_of(&self.me).is_none();
        if is_observer && self.observed_offer_timer.tick(now.elapsed) {
            self.pool.demote_lingering(&self.me);
        }
        let listed = self.tree.blocks().chain(needs.proposed()).flat_map(|block| &block.batches);
        for digest in self.pool.sweep(listed, now.wall) {
            self.out.records.push(Record::DropBatch(digest));
        }
        self.out.take()
    }

    /// Lets the disk prune the committed blocks below `prune_height`.
    pub fn raise_prune_height(
        &mut self,
        prune_height: Height,
        needs: &impl Needs,
        now: Now,
    ) -> Output<Message> {
        // The engine also remembers proposals that have committed since.
        let tip = self.tree.tip().height;
        let proposed = needs.proposed().filter(|block| block.header.height > tip);
        let listed = self.tree.blocks().chain(proposed).flat_map(|block| &block.batches);
        for spared in self.pool.forget_below(prune_height, &listed.collect(), now.wall) {
            self.out.records.push(Record::KeepBatch(spared));
        }
        self.out.records.push(Record::PruneHeight(prune_height));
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
            reputation: &self.reputation,
            timing: &self.timing,
            now: now.elapsed,
        };
        let mut wants = missing.for_commits();
        for block in needs.votable() {
            if self.availability(block) == Availability::Partial {
                wants.extend(missing.for_vote(block));
            }
        }
        let company = Company { peers: &self.peers, committee, now: now.elapsed };
        for (peer, request) in self.fetcher.plan(wants, &company) {
            self.out.report(Event::Asked(request.clone()));
            self.out.send(To::One(peer), Message::Request(request));
        }
        self.out.take()
    }

    /// Asks who holds the batches of those authors that have kept our blocks waiting.
    pub fn inquire(&mut self, needs: &impl Needs, now: Now) -> Output<Message> {
        let committee = &self.epoch.committee;
        self.reputation.settle(needs.head().round_in(self.epoch.number), committee, now.elapsed);
        let batches = self.holdings.inquire(self.reputation.suspected(), &self.pool, now.elapsed);
        for digests in batches.chunks(MAX_DIGESTS) {
            self.out.report(Event::Inquired);
            self.out.send(To::All, Message::Inquiry(digests.to_vec()));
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
        let header = batch.batch().header;
        let is_from_author = header.author == from;
        if !is_from_author {
            self.blame_author(&header, digest, now);
        }
        let was_wanted = self.arrived(Item::Batch(digest), from, now);
        if self.pool.holds(&digest) {
            self.pool.promote(&digest, &from);
        } else if is_from_author && self.pool.has_capacity_for(&from) {
            self.hold(batch, Origin::Offered);
        } else if was_wanted {
            self.hold(batch, Origin::Fetched);
        } else if is_from_author {
            self.out.report(Event::OverQuota(from));
        }
    }

    /// Only for a new batch that a vote waited for. A faulty leader could list an old one to frame
    /// its author, and what a catch-up fetches is nobody's fault.
    fn blame_author(&mut self, batch: &BatchHeader, digest: BatchDigest, now: Now) {
        if let Some(since) = self.fetcher.holds_up_vote_since(Item::Batch(digest))
            && !self.pool.may_have_forgotten(batch)
            && self.peers.views().contains_key(&batch.author)
        {
            self.reputation.note_fetched(batch.author, since, &self.epoch.committee, now.elapsed);
        }
    }

    /// Returns whether `item` was wanted.
    fn arrived(&mut self, item: Item, from: PublicKey, now: Now) -> bool {
        self.fetcher.arrived(item, from, &self.epoch.committee, now.elapsed)
    }

    fn hold(&mut self, batch: HashedBatch, origin: Origin) {
        let header = batch.batch().header;
        self.pool.insert(batch.digest(), HeldBatch { header, origin });
        if origin == Origin::Offered {
            self.holdings.note_offer(&header.author, batch.digest());
        }
        for peer in self.holdings.take_inquirers(&batch.digest()) {
            self.out.send(To::One(peer), Message::Holding(vec![batch.digest()]));
        }
        self.out.records.push(Record::Batch(batch, origin));
    }

    fn on_reminder(&mut self, from: PublicKey, mut digests: Vec<BatchDigest>) {
        for digest in &digests {
            self.pool.promote(digest, &from);
        }
        digests.retain(|digest| !self.pool.holds(digest));
        if !digests.is_empty() && self.pool.has_capacity_for(&from) {
            self.out.report(Event::Reminded);
            self.out.send(To::One(from), Message::Request(Request::Batches(digests)));
        }
    }

    fn on_request(&mut self, from: PublicKey, request: Request, now: Now) {
        if let Request::Batches(digests) = &request {
            // Whoever asks for what it has claimed to hold is no witness.
            let lacking = self.holdings.unclaimed(&from, digests);
            self.reputation.note_request(from, &lacking, &self.epoch.committee, now.elapsed);
        }
        self.out.requests.push((from, request));
    }

    fn on_inquiry(&mut self, from: PublicKey, digests: Vec<BatchDigest>) {
        self.holdings.note_holder(from, &digests);
        let (held, lacking) = digests.into_iter().partition(|digest| self.pool.holds(digest));
        self.holdings.owe_word(from, lacking);
        self.out.send(To::One(from), Message::Holding(held));
    }

    fn on_block(&mut self, from: PublicKey, block: Block, now: Now) {
        if self.arrived(Item::Block(block.digest()), from, now) {
            self.tree.insert(block);
        }
    }

    /// A segment is taken only from a peer that was asked for the next height.
    fn on_segment(
        &mut self,
        from: PublicKey,
        mut segment: Vec<Committed>,
        now: Now,
    ) -> Option<CommitProof> {
        let next = self.tip().height.next();
        segment.retain(|committed| committed.block.header.height >= next);
        let first = segment.first().filter(|first| first.block.header.height == next)?;
        if first.block.header.parent != self.tip().digest() {
            self.out.report(Event::Conflict(next));
            return None;
        }
        let requests = self.fetcher.requests_if_asked(Item::Segment(next), &from)?;
        let segment = segment::trimmed(segment, requests)?;
        self.arrived(Item::Segment(next), from, now);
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

impl Blocks for Mempool {
    fn get(&self, place: BlockId) -> Option<&Block> {
        self.tree.get(place)
    }

    fn availability(&self, block: &Block) -> Availability {
        let is_swamped =
            self.tree.is_far_behind() && self.tree.blocks().len() > MAX_BLOCKS_WHILE_BEHIND;
        let extent = self.pool.extent_held_of(block);
        if is_swamped || extent.bytes > self.epoch.parameters.max_block_bytes {
            Availability::Refused
        } else if !self.pool.holds_all(block) {
            Availability::Partial
        } else if extent.transactions > self.undelivered.capacity_for(block.header.proposer) {
            Availability::Heavy
        } else {
            Availability::Whole
        }
    }

    fn keep(&mut self, block: &Block) -> Option<Record> {
        let record = self.tree.store(block)?;
        if self.epoch.committee.leader_key(block.header.round) == self.me {
            self.reputation.note_proposal(block, &self.pool);
        }
        Some(record)
    }

    fn has_work(&self, top: &Header) -> bool {
        if self.pool.has_offers() || self.change.is_some() || self.tree.is_far_behind() {
            return true;
        }
        // After an upgrade, the new rules begin with the first block of their version.
        let tip = self.tree.tip();
        if tip.version < BLOCK_VERSION && tip.height > Height(0) {
            return true;
        }
        // A block that is missing may hold anything.
        let branch = self.tree.branch(top);
        branch.end != End::Tip || branch.blocks.iter().any(|block| !block.is_empty())
    }

    fn payload(&self, parent: &Header, round: Round) -> Payload {
        let change = self.change.clone();
        let Some(ancestors) = self.tree.ancestors(parent) else {
            return Payload { batches: Vec::new(), change };
        };
        let selection = Selection {
            epoch: &self.epoch,
            pool: &self.pool,
            peers: &self.peers,
            reputation: &self.reputation,
            holdings: &self.holdings,
            undelivered: &self.undelivered,
            ancestors: &ancestors,
            round,
        };
        Payload { batches: selection.batches(), change }
    }

    fn proved_height(&self) -> Height {
        self.tree.proved_height()
    }

    fn absent_from(&self, validator: &PublicKey) -> Duration {
        self.peers.absent_from(validator, self.epoch.number)
    }

    fn clock_lag(&self, validator: &PublicKey) -> Option<Duration> {
        self.peers.clock_lag(validator)
    }
}
