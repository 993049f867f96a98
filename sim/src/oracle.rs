//! Checks what must always hold, from what nodes send, sync and deliver.
//!
//! It has its own arithmetic and rules, and calls none of the protocol's. It counts a block as
//! certified once the honest prepares for it would make a quorum with all the Byzantine weight,
//! whether or not anyone has put that certificate together.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_chain::{
    Act, Block, BlockDigest, Committed, Delivery, Epoch, Genesis, HashedBatch, Header,
    HeaderFields, Height, Kind, Mark, Round, Seat, TxId, Validator,
};
use suprabft_consensus::{
    Event, Message, VotingState,
    moonshot::{self, Prepare, Proposal, Signed},
};
use suprabft_crypto::{Hash, PublicKey};

use crate::{disk::Contents, ledger::Ledger};

type When = (Epoch, Round);

/// The numbers of a voting state, none of which may fall within an epoch.
#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    epoch: Epoch,
    round: Round,
    lock_round: Round,
    timeout_round: Round,
}

impl Progress {
    fn of(state: &VotingState) -> Self {
        let lock = &state.lock;
        let lock_round = if lock.header.epoch == lock.epoch { lock.header.round } else { Round(0) };
        let tc_round = state.tc.as_ref().map_or(Round(0), |tc| tc.round);
        let round = tc_round.max(lock_round).next();
        Self { epoch: lock.epoch, round, lock_round, timeout_round: state.timeout_round }
    }

    fn is_below(self, before: Self) -> bool {
        if self.epoch != before.epoch {
            return self.epoch < before.epoch;
        }
        self.round < before.round
            || self.lock_round < before.lock_round
            || self.timeout_round < before.timeout_round
    }
}

#[derive(Default)]
struct Watched {
    running: Progress,
    synced: Progress,
    delivered: Height,
    accepted: Vec<TxId>,
}

#[derive(Default)]
pub struct Oracle {
    pub violation: Option<String>,
    byzantine: BTreeSet<PublicKey>,
    committees: Vec<Vec<Validator>>,
    nodes: BTreeMap<usize, Watched>,
    /// What each honest node signed in a round.
    signed: BTreeMap<(When, usize, Act), Vec<(Kind, BlockDigest)>>,
    support: BTreeMap<(BlockDigest, Kind), BTreeSet<Seat>>,
    headers: BTreeMap<BlockDigest, Header>,
    certified: BTreeMap<When, Header>,
    decided: BTreeMap<When, Header>,
    chain: Vec<Header>,
    pub ledger: Ledger,
}

impl Oracle {
    pub fn new(genesis: &Genesis, byzantine: impl Iterator<Item = PublicKey>) -> Self {
        Self {
            byzantine: byzantine.collect(),
            committees: vec![genesis.committee.validators().to_vec()],
            chain: vec![genesis.block().header],
            ledger: Ledger::new(&genesis.parameters),
            ..Self::default()
        }
    }

    pub fn fail(&mut self, what: String) {
        self.violation.get_or_insert(what);
    }

    fn require(&mut self, holds: bool, otherwise: impl FnOnce() -> String) {
        if !holds {
            self.fail(otherwise());
        }
    }

    pub fn accepted_by(&self, node: usize) -> &[TxId] {
        self.nodes.get(&node).map_or(&[], |watched| &watched.accepted)
    }

    /// The node has lost its disk. What it signed still counts against it.
    pub fn forget(&mut self, node: usize) {
        self.nodes.remove(&node);
    }

    /// The blocks that have committed anywhere, by height.
    pub fn chain(&self) -> &[Header] {
        &self.chain
    }

    pub fn is_certified(&self, header: &Header) -> bool {
        self.certified.get(&(header.epoch, header.round)) == Some(header)
    }

    pub fn committee(&self, epoch: Epoch) -> &[Validator] {
        &self.committees[epoch.0 as usize]
    }

    /// Starts afresh from the chain on `disk`, which a recovery has kept, with a new committee.
    /// `accepted` is what each node has accepted and not given up.
    pub fn recovered(
        &mut self,
        disk: &Contents,
        committee: &[Validator],
        accepted: BTreeMap<usize, Vec<TxId>>,
    ) {
        let before = std::mem::take(self);
        self.violation = before.violation;
        self.byzantine = before.byzantine;
        self.chain = vec![before.chain[0].clone()];
        self.ledger = Ledger::new(&disk.epoch.parameters);
        for Committed { block, .. } in &disk.chain[1..] {
            self.append(block, &disk.batches_in(block));
        }
        self.committees = before.committees;
        self.committees.truncate(self.chain[self.chain.len() - 1].epoch.0 as usize + 1);
        self.committees.push(committee.to_vec());
        for (node, accepted) in accepted {
            self.nodes.insert(node, Watched { accepted, ..Watched::default() });
        }
    }

    pub fn restarted(&mut self, node: usize, state: &VotingState, height: Height) {
        let watched = self.nodes.entry(node).or_default();
        watched.running = Progress::of(state);
        let Watched { running, synced, delivered, .. } = *watched;
        self.require(!running.is_below(synced), || {
            format!("node {node} restarted at {running:?}, below {synced:?}")
        });
        self.require(height >= delivered, || {
            format!("node {node} lost blocks that it had delivered")
        });
    }

    pub fn synced(&mut self, node: usize, state: &VotingState, accepted: Vec<TxId>) {
        let watched = self.nodes.entry(node).or_default();
        watched.synced = Progress::of(state);
        watched.accepted.extend(accepted);
    }

    pub fn turned(&mut self, node: usize, state: &VotingState, events: &[Event]) {
        let after = Progress::of(state);
        let before = std::mem::replace(&mut self.nodes.entry(node).or_default().running, after);
        self.require(!after.is_below(before), || {
            format!("node {node} fell from {before:?} to {after:?}")
        });
        for event in events {
            match event {
                Event::Evidence { offender, round, .. } if !self.byzantine.contains(offender) => {
                    self.fail(format!(
                        "node {node} holds evidence against an honest validator, from round {round}"
                    ));
                }
                Event::Conflict(height) => {
                    self.fail(format!("node {node} saw two blocks proved at height {height}"))
                }
                Event::Certified(kind, header) if !self.has_quorum(*kind, header) => {
                    let taken = format!("node {node} took {header:?} as certified");
                    self.fail(format!("{taken} without a quorum of {kind} prepares"));
                }
                _ => {}
            }
        }
    }

    /// An honest node sends `message`, with `disk` synced.
    pub fn sent(&mut self, node: usize, message: &Message, disk: &Contents) {
        let Message::Moonshot(message) = message else { return };
        let Progress { epoch, round, lock_round, timeout_round } = Progress::of(&disk.voting);
        let remembers = |signed: &Signed, header: &Header| {
            let mut recorded = signed.optimistic.iter().chain(signed.main.iter().map(|(_, h)| h));
            (epoch, round) > (header.epoch, header.round)
                || recorded.any(|h| h == header || h.round > header.round)
        };
        let is_synced = match message {
            moonshot::Message::Prepare(Prepare { kind, header, signer, .. }) => {
                self.signs(node, Act::Prepare, *kind, header);
                self.prepared(*signer, *kind, header);
                let whole = |block: &Block| {
                    block.batches.iter().all(|digest| disk.batches.contains_key(digest))
                };
                let stored = disk.blocks.get(&header.digest()).is_some_and(whole);
                remembers(&disk.voting.prepared, header)
                    && (stored || header.height <= disk.height() || epoch > header.epoch)
            }
            moonshot::Message::Proposal(Proposal { block, justification, .. }) => {
                self.signs(node, Act::Proposal, justification.kind(), &block.header);
                remembers(&disk.voting.proposed, &block.header)
            }
            moonshot::Message::Timeout(timeout) => {
                epoch > timeout.lock.epoch
                    || (timeout_round >= timeout.round && lock_round >= timeout.lock.round())
            }
            _ => true,
        };
        self.require(is_synced, || format!("node {node} sent, before it was synced, {message:?}"));
    }

    fn signs(&mut self, node: usize, act: Act, kind: Kind, header: &Header) {
        let earlier = self.signed.entry(((header.epoch, header.round), node, act)).or_default();
        let clashes =
            earlier.iter().any(|(other, block)| match (act, kind.min(*other), kind.max(*other)) {
                (_, Kind::Normal, Kind::Fallback) => true,
                (_, Kind::Optimistic, Kind::Fallback)
                | (Act::Proposal, Kind::Optimistic, Kind::Normal) => false,
                _ => *block != header.digest(),
            });
        if !earlier.contains(&(kind, header.digest())) {
            earlier.push((kind, header.digest()));
        }
        self.require(!clashes, || {
            format!("honest node {node} signed a conflicting {kind} {act} for {header:?}")
        });
    }

    fn has_quorum(&self, kind: Kind, header: &Header) -> bool {
        // A node may act in an epoch whose first block it has not yet synced, but only on others' votes.
        let Some(committee) = self.committees.get(header.epoch.0 as usize) else { return false };
        let seats = self.support.get(&(header.digest(), kind));
        let mut support = 0;
        let mut total = 0;
        for (seat, validator) in (0..).map(Seat).zip(committee) {
            let has_prepared = seats.is_some_and(|seats| seats.contains(&seat));
            if has_prepared || self.byzantine.contains(&validator.key) {
                support += validator.weight.0;
            }
            total += validator.weight.0;
        }
        3 * support > 2 * total
    }

    fn prepared(&mut self, seat: Seat, kind: Kind, header: &Header) {
        self.headers.insert(header.digest(), header.clone());
        let is_new = self.support.entry((header.digest(), kind)).or_default().insert(seat);
        if !is_new || !self.has_quorum(kind, header) {
            return;
        }
        let first =
            self.certified.entry((header.epoch, header.round)).or_insert(header.clone()).clone();
        self.require(first == *header, || {
            format!("two blocks are certified in one round: {first:?} and {header:?}")
        });
        let HeaderFields { epoch, round, .. } = **header;
        let below = self.decided.range((epoch, Round(0))..(epoch, round)).next_back();
        if let Some((_, decided)) = below {
            self.require_extends(header, &decided.clone());
        }
        self.decide(epoch, round.minus(1));
        self.decide(epoch, round);
    }

    /// Only a block with a certified child in the next round binds all later rounds. One that commits
    /// as its ancestor may have had certified rivals in between.
    fn decide(&mut self, epoch: Epoch, round: Round) {
        let Some(block) = self.certified.get(&(epoch, round)).cloned() else { return };
        let child = self.certified.get(&(epoch, round.next()));
        if child.is_none_or(|child| child.parent != block.digest()) {
            return;
        }
        let later = self.certified.range((epoch, round.next())..(epoch.next(), Round(0)));
        for certified in later.map(|(_, header)| header.clone()).collect::<Vec<_>>() {
            self.require_extends(&certified, &block);
        }
        self.decided.insert((epoch, round), block);
    }

    fn extends(&self, block: &Header, ancestor: &Header) -> bool {
        std::iter::successors(Some(block), |header| self.headers.get(&header.parent))
            .take_while(|header| header.height >= ancestor.height)
            .any(|header| header == ancestor)
    }

    fn require_extends(&mut self, certified: &Header, decided: &Header) {
        let extends = self.extends(certified, decided);
        self.require(extends, || {
            format!("{certified:?} is certified but does not extend the committed {decided:?}")
        });
    }

    /// The node has gone on to `height` by a snapshot, and has this application `state`.
    pub fn installed(&mut self, node: usize, height: Height, state: Hash) {
        self.nodes.entry(node).or_default().delivered = height;
        let is_right = self.ledger.due(height).is_some_and(|due| due.state == state);
        self.require(is_right, || format!("node {node} installed a false snapshot of {height}"));
    }

    pub fn delivered(
        &mut self,
        node: usize,
        block: &Block,
        batches: &[HashedBatch],
        delivery: &Delivery,
    ) {
        let header = &block.header;
        let height = header.height;
        if height.0 == self.chain.len() as u64 {
            self.extend_chain(block, batches);
        }
        let same = self.chain.get(height.0 as usize) == Some(header);
        self.require(same, || {
            format!("fork: node {node} committed {header:?}, and others did not")
        });
        let before = std::mem::replace(&mut self.nodes.entry(node).or_default().delivered, height);
        self.require(before.0 + 1 == height.0, || {
            format!("node {node} went from height {before} to {height}")
        });

        let is_right = self.ledger.due(height).is_some_and(|due| due.skipped == delivery.skipped);
        self.require(is_right, || format!("node {node} delivered block {height} wrongly"));
    }

    fn extend_chain(&mut self, block: &Block, batches: &[HashedBatch]) {
        let Block { header, change, .. } = block;
        let parent = &self.chain[self.chain.len() - 1];
        let follows = header.parent == parent.digest() && header.time > parent.time;
        let in_office =
            header.epoch.0 + 1 == self.committees.len() as u64 && header.mark != Mark::AfterLast;
        let above = self.decided.range((header.epoch, header.round)..).next();
        let decided = above.is_some_and(|(_, decided)| self.extends(decided, header));
        self.require(follows && in_office && decided, || {
            format!("{header:?} committed, and does not belong in the chain")
        });
        if let Some(signed) = change {
            self.committees.push(signed.change.committee.validators().to_vec());
        }
        self.append(block, batches);
    }

    fn append(&mut self, block: &Block, batches: &[HashedBatch]) {
        self.ledger.append(block, batches);
        self.chain.push(block.header.clone());
    }
}
