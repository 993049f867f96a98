//! Checks what must always hold, from what nodes send, sync and deliver.
//!
//! It has its own arithmetic and rules, and calls none of the protocol's. It counts a block as
//! certified once the honest prepares for it would make a quorum with all the Byzantine weight,
//! whether or not anyone has put that certificate together.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_consensus::*;
use suprabft_crypto::PublicKey;

use crate::disk::Contents;

type When = (Epoch, Round);
/// Epoch, round, lock round and timeout round.
type Progress = [u64; 4];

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
    positions: BTreeMap<TxId, (Height, u32)>,
}

fn progress(state: &VotingState) -> Progress {
    let lock =
        if state.lock.header.epoch == state.lock.epoch { state.lock.header.round.0 } else { 0 };
    let entered_by = state.tc.as_ref().map_or(0, |tc| tc.round.0).max(lock);
    [state.lock.epoch.0, entered_by + 1, lock, state.timeout_round.0]
}

fn has_fallen(before: Progress, after: Progress) -> bool {
    after[0] < before[0] || after[0] == before[0] && (1..4).any(|at| after[at] < before[at])
}

impl Oracle {
    pub fn new(genesis: &Genesis, byzantine: impl Iterator<Item = PublicKey>) -> Self {
        let (committees, chain) =
            (vec![genesis.committee.validators().to_vec()], vec![genesis.block().header]);
        Self { byzantine: byzantine.collect(), committees, chain, ..Self::default() }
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

    pub fn restarted(&mut self, node: usize, state: &VotingState, height: Height) {
        let watched = self.nodes.entry(node).or_default();
        watched.running = progress(state);
        let Watched { running, synced, delivered, .. } = *watched;
        self.require(!has_fallen(synced, running), || {
            format!("node {node} restarted at {running:?}, below {synced:?}")
        });
        self.require(height >= delivered, || {
            format!("node {node} lost blocks that it had delivered")
        });
    }

    pub fn synced(&mut self, node: usize, state: &VotingState, accepted: Vec<TxId>) {
        let watched = self.nodes.entry(node).or_default();
        watched.synced = progress(state);
        watched.accepted.extend(accepted);
    }

    pub fn turned(&mut self, node: usize, replica: &Replica, events: &[Event], rests: bool) {
        let after = progress(replica.voting());
        let before = std::mem::replace(&mut self.nodes.entry(node).or_default().running, after);
        self.require(!has_fallen(before, after), || {
            format!("node {node} fell from {before:?} to {after:?}")
        });
        self.require(rests, || {
            format!("node {node} has a deadline that is already past, and would spin")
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
                    self.fail(format!("node {node} took {header:?} as certified without a quorum of {kind} prepares"));
                }
                _ => {}
            }
        }
    }

    /// An honest node sends `message`, with `disk` synced.
    pub fn sent(&mut self, node: usize, message: &Message, disk: &Contents) {
        let [epoch, round, lock, timeout_round] = progress(&disk.voting);
        let remembers = |signed: &Signed, header: &Header| {
            let mut recorded = signed.optimistic.iter().chain(signed.main.iter().map(|(_, h)| h));
            (epoch, round) > (header.epoch.0, header.round.0)
                || recorded.any(|h| h == header || h.round > header.round)
        };
        let is_synced = match message {
            Message::Prepare(Prepare { kind, header, signer, .. }) => {
                self.signs(node, Act::Prepare, *kind, header);
                self.prepared(*signer, *kind, header);
                let whole = |block: &Block| {
                    block.batches.iter().all(|digest| disk.batches.contains_key(digest))
                };
                let stored = disk.blocks.get(&header.digest()).is_some_and(whole);
                remembers(&disk.voting.prepared, header)
                    && (stored || header.height <= disk.height() || epoch > header.epoch.0)
            }
            Message::Proposal(Proposal { block, justification, .. }) => {
                self.signs(node, Act::Proposal, justification.kind(), &block.header);
                remembers(&disk.voting.proposed, &block.header)
            }
            Message::Timeout(timeout) => {
                epoch > timeout.lock.epoch.0
                    || timeout_round >= timeout.round.0 && lock >= timeout.lock.round().0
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
        let votes = |(seat, v): &(u16, &Validator)| {
            self.byzantine.contains(&v.key) || seats.is_some_and(|s| s.contains(&Seat(*seat)))
        };
        let weight: u64 = (0..).zip(committee).filter(votes).map(|(_, v)| v.weight.0).sum();
        3 * weight > 2 * committee.iter().map(|validator| validator.weight.0).sum::<u64>()
    }

    fn prepared(&mut self, seat: Seat, kind: Kind, header: &Header) {
        self.headers.insert(header.digest(), header.clone());
        if !self.support.entry((header.digest(), kind)).or_default().insert(seat)
            || !self.has_quorum(kind, header)
        {
            return;
        }
        let first =
            self.certified.entry((header.epoch, header.round)).or_insert(header.clone()).clone();
        self.require(first == *header, || {
            format!("two blocks are certified in one round: {first:?} and {header:?}")
        });
        let (epoch, round) = (header.epoch, header.round);
        let below = self.decided.range((epoch, Round(0))..(epoch, round)).next_back();
        if let Some((_, decided)) = below {
            self.require_extends(header, &decided.clone());
        }
        [round.minus(1), round].into_iter().for_each(|round| self.decide(epoch, round));
    }

    /// Only a block with a certified child in the next round binds all later rounds. One that commits
    /// as its ancestor may have had certified rivals in between.
    fn decide(&mut self, epoch: Epoch, round: Round) {
        let pair =
            self.certified.get(&(epoch, round)).zip(self.certified.get(&(epoch, round.next())));
        let Some((block, _)) = pair.filter(|(block, child)| child.parent == block.digest()) else {
            return;
        };
        let (block, later) =
            (block.clone(), self.certified.range((epoch, round.next())..(epoch.next(), Round(0))));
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

    pub fn delivered(&mut self, node: usize, block: &Block, ids: &[TxId], delivery: &Delivery) {
        let (header, height) = (&block.header, block.header.height);
        if height.0 == self.chain.len() as u64 {
            self.extend_chain(block, ids);
        }
        let same = self.chain.get(height.0 as usize) == Some(header);
        self.require(same, || {
            format!("fork: node {node} committed {header:?}, and others did not")
        });
        let before = std::mem::replace(&mut self.nodes.entry(node).or_default().delivered, height);
        self.require(before.0 + 1 == height.0, || {
            format!("node {node} went from height {before} to {height}")
        });

        let kept =
            (0..).zip(ids).filter(|(at, _)| !delivery.skipped.contains(at)).map(|(_, id)| id);
        let placed = (0..)
            .zip(kept.clone())
            .all(|(index, id)| self.positions.get(id) == Some(&(height, index)));
        let due = BTreeSet::from_iter(
            ids.iter().filter(|id| self.positions.get(id).is_some_and(|at| at.0 == height)),
        );
        self.require(placed && kept.count() == due.len(), || {
            format!("node {node} delivered block {height} wrongly")
        });
    }

    fn extend_chain(&mut self, Block { header, change, .. }: &Block, ids: &[TxId]) {
        let parent = &self.chain[self.chain.len() - 1];
        let follows = header.parent == parent.digest() && header.time > parent.time;
        let in_office =
            header.epoch.0 + 1 == self.committees.len() as u64 && header.mark != Mark::AfterLast;
        let above = self.decided.range((header.epoch, header.round)..).next();
        let decided = above.is_some_and(|(_, decided)| self.extends(decided, header));
        self.require(follows && in_office && decided, || {
            format!("{header:?} committed, and does not belong in the chain")
        });
        let first = self.positions.len();
        for id in ids {
            let index = (self.positions.len() - first) as u32;
            self.positions.entry(*id).or_insert((header.height, index));
        }
        self.committees
            .extend(change.iter().map(|signed| signed.change.committee.validators().to_vec()));
        self.chain.push(header.clone());
    }
}
