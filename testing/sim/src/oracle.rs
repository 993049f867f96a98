//! Checks what must always hold, from what nodes send, sync and deliver.
//!
//! It has its own arithmetic and rules, and calls none of the protocol's. The engine's invariant
//! checker judges the votes.

use std::collections::BTreeMap;

use suprabft_chain::{
    Block, Committed, Delivery, Epoch, EpochMark, Genesis, HashedBatch, Header, Height, Protocol,
    TxId, Validator,
};
use suprabft_consensus::{Event, Message, VotingState};
use suprabft_crypto::{Hash, PublicKey};

use crate::{
    checker::{InvariantChecker, Membership, VotingProgress},
    disk::Contents,
    ledger::Ledger,
    moonshot::MoonshotChecker,
    pactus::PactusChecker,
};

#[derive(Default)]
struct Watched {
    running: VotingProgress,
    synced: VotingProgress,
    delivered: Height,
    accepted: Vec<TxId>,
    /// It has lost its disk without being told.
    has_forgotten_votes: bool,
}

pub struct Oracle {
    pub violation: Option<String>,
    membership: Membership,
    nodes: BTreeMap<usize, Watched>,
    checker: Box<dyn InvariantChecker>,
    chain: Vec<Header>,
    pub ledger: Ledger,
}

fn checker_of(protocol: Protocol) -> Box<dyn InvariantChecker> {
    match protocol {
        Protocol::Moonshot => Box::new(MoonshotChecker::default()),
        Protocol::Pactus => Box::new(PactusChecker::default()),
    }
}

impl Oracle {
    pub fn new(genesis: &Genesis, byzantine: impl Iterator<Item = PublicKey>) -> Self {
        let committees = vec![genesis.committee.validators().to_vec()];
        Self {
            violation: None,
            membership: Membership { committees, byzantine: byzantine.collect() },
            nodes: BTreeMap::new(),
            checker: checker_of(genesis.protocol),
            chain: vec![genesis.block().header],
            ledger: Ledger::new(&genesis.parameters),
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
    pub fn forget(&mut self, node: usize, is_silent: bool) {
        self.nodes.insert(node, Watched { has_forgotten_votes: is_silent, ..Watched::default() });
    }

    /// The blocks that have committed anywhere, by height.
    pub fn chain(&self) -> &[Header] {
        &self.chain
    }

    pub fn is_certified(&self, header: &Header) -> bool {
        self.checker.is_certified(header)
    }

    pub fn committee(&self, epoch: Epoch) -> &[Validator] {
        &self.membership.committees[epoch.0 as usize]
    }

    /// Starts afresh from the chain on `disk`, which a recovery has kept, with a new committee.
    /// `accepted` is what each node has accepted and not given up.
    pub fn recovered(
        &mut self,
        disk: &Contents,
        committee: &[Validator],
        accepted: BTreeMap<usize, Vec<TxId>>,
    ) {
        self.nodes.clear();
        self.checker = checker_of(disk.epoch.protocol);
        self.chain.truncate(1);
        self.ledger = Ledger::new(&disk.epoch.parameters);
        for Committed { block, .. } in &disk.chain[1..] {
            self.append(block, &disk.batches_in(block));
        }
        self.membership.committees.truncate(self.chain[self.chain.len() - 1].epoch.0 as usize + 1);
        self.membership.committees.push(committee.to_vec());
        for (node, accepted) in accepted {
            self.nodes.insert(node, Watched { accepted, ..Watched::default() });
        }
    }

    pub fn restarted(&mut self, node: usize, state: &VotingState, height: Height) {
        let watched = self.nodes.entry(node).or_default();
        watched.running = VotingProgress::of(state);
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
        watched.synced = VotingProgress::of(state);
        watched.accepted.extend(accepted);
    }

    pub fn turned(&mut self, node: usize, state: &VotingState, events: &[Event]) {
        let after = VotingProgress::of(state);
        let before = std::mem::replace(&mut self.nodes.entry(node).or_default().running, after);
        self.require(!after.is_below(before), || {
            format!("node {node} fell from {before:?} to {after:?}")
        });
        for event in events {
            match event {
                Event::Evidence { offender, round, .. }
                    if !self.membership.byzantine.contains(offender) =>
                {
                    self.fail(format!(
                        "node {node} holds evidence against an honest validator, from round {round}"
                    ));
                }
                Event::ForgotVote(round) if !self.nodes[&node].has_forgotten_votes => {
                    self.fail(format!("node {node} rejoins for no reason, over round {round}"));
                }
                Event::Conflict(height) => {
                    self.fail(format!("node {node} saw two blocks proved at height {height}"))
                }
                _ => {
                    if let Err(wrong) = self.checker.reported(node, event, &self.membership) {
                        self.fail(wrong);
                    }
                }
            }
        }
    }

    /// An honest node sends `message`, with `disk` synced.
    pub fn sent(&mut self, node: usize, message: &Message, disk: &Contents) {
        if let Err(wrong) = self.checker.sent(node, message, disk, &self.membership) {
            self.fail(wrong);
        }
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
        let in_office = header.epoch.0 + 1 == self.membership.committees.len() as u64
            && header.mark != EpochMark::AfterLast;
        let decided = self.checker.has_committed(header);
        self.require(follows && in_office && decided, || {
            format!("{header:?} committed, and does not belong in the chain")
        });
        if let Some(signed) = change {
            self.membership.committees.push(signed.change.committee.validators().to_vec());
        }
        self.append(block, batches);
    }

    fn append(&mut self, block: &Block, batches: &[HashedBatch]) {
        self.ledger.append(block, batches);
        self.chain.push(block.header.clone());
    }
}
