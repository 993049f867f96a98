//! The QCs above the committed tip, and the commit rule that joins them.

use std::collections::BTreeMap;

use suprabft_chain::{BlockDigest, CommitProof, Header, Height, Qc, Round};

use crate::{
    engine::{BlockId, Blocks},
    rounds::WINDOW,
};

/// One for each round that the tally keeps.
const KEPT: usize = 2 * WINDOW as usize;

pub struct Certificates {
    tip: Height,
    by_round: BTreeMap<Round, Qc>,
}

impl Certificates {
    pub fn new(tip: Height) -> Self {
        Self { tip, by_round: BTreeMap::new() }
    }

    /// Returns whether the QC is news.
    pub fn add(&mut self, qc: &Qc) -> bool {
        if qc.header.height <= self.tip || self.by_round.contains_key(&qc.round()) {
            return false;
        }
        self.by_round.insert(qc.round(), qc.clone());
        if self.by_round.len() > KEPT {
            self.by_round.pop_first();
        }
        true
    }

    pub fn qc_for(&self, block: BlockDigest) -> Option<&Qc> {
        self.by_round.values().rev().find(|qc| qc.block() == block)
    }

    /// R10, for QCs in whatever order they and their parents came.
    pub fn commit_proofs(&self, blocks: &impl Blocks) -> Vec<CommitProof> {
        let mut proofs = Vec::new();
        for qc in self.by_round.values() {
            if let Some(parent) = self.uncommitted_header(BlockId::of_parent(&qc.header), blocks)
                && qc.header.commits(parent)
            {
                proofs.push(CommitProof::direct(parent.clone(), qc.clone()));
            }
        }
        proofs
    }

    /// From the block itself, or else from its QC.
    fn uncommitted_header<'a>(
        &'a self,
        place: BlockId,
        blocks: &'a impl Blocks,
    ) -> Option<&'a Header> {
        if place.height <= self.tip {
            return None;
        }
        match blocks.get(place) {
            Some(block) => Some(&block.header),
            None => self.qc_for(place.digest).map(|qc| &qc.header),
        }
    }

    /// Forgets the QCs of blocks that are no higher than the new `tip`.
    pub fn prune(&mut self, tip: Height) {
        self.tip = tip;
        self.by_round.retain(|_, qc| qc.header.height > tip);
    }
}
