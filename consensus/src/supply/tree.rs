//! The blocks and certificates above the committed tip, and the commit rule that joins them.

use std::collections::BTreeMap;

use crate::{CommitProof, Record, Write, types::*};

/// A replica this many blocks short of a proved commit stops following the live chain block by
/// block, and relies on segments where they are to be had.
const FAR: u64 = 64;

/// Where a block is, if anywhere.
pub type Place = (Height, BlockDigest);

fn place(header: &Header) -> Place {
    (header.height, header.digest())
}

fn parent_place(header: &Header) -> Place {
    (header.height.minus(1), header.parent)
}

/// The uncommitted blocks that lead to some block, the newest first.
pub struct Branch<'a> {
    pub blocks: Vec<&'a Block>,
    pub end: End,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Tip,
    Missing(Place),
    /// The branch forks off below the tip.
    Elsewhere,
}

struct Held {
    block: Block,
    on_disk: bool,
}

pub struct Tree {
    tip: Header,
    blocks: BTreeMap<Place, Held>,
    /// The latest few.
    certified: BTreeMap<Round, Qc>,
    /// For blocks that have committed, but are not yet here with all their batches.
    proofs: BTreeMap<Height, CommitProof>,
    proved_height: Height,
}

impl Tree {
    pub fn new(tip: Header, on_disk: Vec<Block>) -> Self {
        let held = |block: Block| (place(&block.header), Held { block, on_disk: true });
        Self {
            blocks: on_disk.into_iter().map(held).collect(),
            certified: BTreeMap::new(),
            proofs: BTreeMap::new(),
            proved_height: tip.height,
            tip,
        }
    }

    pub fn tip(&self) -> &Header {
        &self.tip
    }

    /// The highest block known to have committed anywhere.
    pub fn proved_height(&self) -> Height {
        self.proved_height
    }

    pub fn is_far_behind(&self) -> bool {
        self.proved_height > self.tip.height.plus(FAR)
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &Block> {
        self.blocks.values().map(|held| &held.block)
    }

    pub fn get(&self, header: &Header) -> Option<&Block> {
        self.blocks.get(&place(header)).map(|held| &held.block)
    }

    pub fn insert(&mut self, block: Block) {
        if block.header.height > self.tip.height {
            self.blocks.entry(place(&block.header)).or_insert(Held { block, on_disk: false });
        }
    }

    /// Inserts a block that the replica signs for, and so must be able to serve after a crash.
    pub fn store(&mut self, block: &Block, write: &mut Write) {
        self.insert(block.clone());
        if let Some(held) = self.blocks.get_mut(&place(&block.header)).filter(|h| !h.on_disk) {
            held.on_disk = true;
            write.record(Record::Block(block.clone()));
        }
    }

    /// Returns whether the QC is news.
    pub fn certify(&mut self, qc: &Qc) -> bool {
        if qc.header.height <= self.tip.height || self.certified.contains_key(&qc.round()) {
            return false;
        }
        self.certified.insert(qc.round(), qc.clone());
        if self.certified.len() > 2 * WINDOW as usize {
            self.certified.pop_first();
        }
        true
    }

    pub fn qc_for(&self, block: BlockDigest) -> Option<&Qc> {
        self.certified.values().rev().find(|qc| qc.block() == block)
    }

    /// R10, for QCs in whatever order they and their parents came.
    pub fn apply_commit_rule(&mut self) {
        let mut found = Vec::new();
        for qc in self.certified.values() {
            let below = parent_place(&qc.header);
            if below.0 <= self.tip.height || self.proofs.contains_key(&below.0) {
                continue;
            }
            let held = self.blocks.get(&below).map(|held| &held.block.header);
            let parent = held.or_else(|| self.qc_for(below.1).map(|qc| &qc.header));
            if let Some(parent) = parent.filter(|parent| qc.header.commits(parent)) {
                let (header, qc) = (parent.clone(), qc.clone());
                found.push(CommitProof { header, descendants: Vec::new(), qc });
            }
        }
        for proof in found {
            self.proved_height = self.proved_height.max(proof.header.height);
            // One far proof is kept, since it may be that nobody has committed what lies between.
            if proof.header.height <= self.tip.height.plus(FAR) || self.proofs.is_empty() {
                self.add_proof(proof);
            }
        }
    }

    pub fn add_proof(&mut self, proof: CommitProof) {
        let height = proof.header.height;
        if height > self.tip.height {
            self.proved_height = self.proved_height.max(height);
            self.proofs.entry(height).or_insert(proof);
        }
    }

    /// Lowest first.
    pub fn proofs(&self) -> impl Iterator<Item = &CommitProof> {
        self.proofs.values()
    }

    pub fn branch(&self, top: &Header) -> Branch<'_> {
        self.branch_above(top, place(&self.tip))
    }

    fn branch_above(&self, top: &Header, base: Place) -> Branch<'_> {
        let (mut blocks, mut at) = (Vec::new(), place(top));
        while at.0 > base.0 {
            let Some(Held { block, .. }) = self.blocks.get(&at) else {
                return Branch { blocks, end: End::Missing(at) };
            };
            blocks.push(block);
            at = parent_place(&block.header);
        }
        Branch { blocks, end: if at == base { End::Tip } else { End::Elsewhere } }
    }

    /// The blocks known to have committed, oldest first, up to the first gap.
    pub fn proved_blocks(&self) -> impl Iterator<Item = &Block> {
        let mut base = place(&self.tip);
        let runs = self.proofs().map(move |proof| {
            self.branch_above(&proof.header, std::mem::replace(&mut base, place(&proof.header)))
        });
        runs.take_while(|run| run.end == End::Tip).flat_map(|run| run.blocks.into_iter().rev())
    }

    /// Commits up to the lowest proof, if its blocks are all here and `is_whole`. They commit
    /// together, so that a stored block never lacks a proof at or above it.
    pub fn commit(&mut self, is_whole: impl Fn(&Block) -> bool) -> Option<Vec<Committed>> {
        let proof = self.proofs().next()?;
        let Branch { mut blocks, end } = self.branch(&proof.header);
        if end != End::Tip || !blocks.iter().all(|block| is_whole(block)) {
            return None;
        }
        blocks.reverse();
        let last = blocks.iter().position(|b| b.change.is_some()).unwrap_or(blocks.len() - 1);
        let closing = blocks[last..blocks.len() - 1].iter().map(|b| b.header.clone()).collect();
        let proof = proof.clone().extend_down(closing);
        let unproved = |block: &&Block| Committed { block: (*block).clone(), proof: None };
        let mut run: Vec<_> = blocks[..=last].iter().map(unproved).collect();

        self.tip = proof.header.clone();
        run[last].proof = Some(proof);
        for committed in &run {
            self.blocks.remove(&place(&committed.block.header));
        }
        self.proofs.pop_first();
        Some(run)
    }

    /// Forgets what the tip has made useless: everything, if the tip ends its epoch.
    pub fn prune(&mut self, write: &mut Write) {
        let ended = self.tip.mark != Mark::Open;
        let floor = if ended { Height(u64::MAX) } else { self.tip.height };
        while let Some(entry) = self.blocks.first_entry().filter(|entry| entry.key().0 <= floor) {
            let Held { block, on_disk } = entry.remove();
            if on_disk {
                write.record(Record::DropBlock(block.digest()));
            }
        }
        self.certified.retain(|_, qc| qc.header.height > floor);
        if ended {
            self.proofs.clear();
            self.proved_height = self.tip.height;
        }
    }
}
