//! The blocks above the committed tip, and the proofs that some of them have committed.

use std::collections::BTreeMap;

use suprabft_chain::{Block, CommitProof, Committed, EpochMark, Header, Height, Record};

use crate::engine::BlockId;

/// A replica this many blocks short of a proved commit stops following the live chain block by
/// block, and relies on segments where they are to be had.
const FAR: u64 = 64;

/// The uncommitted blocks that lead to some block, the newest first.
pub struct Branch<'a> {
    pub blocks: Vec<&'a Block>,
    pub end: End,
}

/// What lies below the oldest block of a [`Branch`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Tip,
    Missing(BlockId),
    /// The branch forks off below the tip.
    Elsewhere,
}

struct Held {
    block: Block,
    on_disk: bool,
}

pub struct Tree {
    tip: Header,
    blocks: BTreeMap<BlockId, Held>,
    /// For blocks that have committed, but are not yet here with all their batches.
    proofs: BTreeMap<Height, CommitProof>,
    proved_height: Height,
}

impl Tree {
    pub fn new(tip: Header, on_disk: Vec<Block>) -> Self {
        let held = |block: Block| (BlockId::of(&block.header), Held { block, on_disk: true });
        Self {
            blocks: on_disk.into_iter().map(held).collect(),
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

    pub fn get(&self, place: BlockId) -> Option<&Block> {
        self.blocks.get(&place).map(|held| &held.block)
    }

    pub fn insert(&mut self, block: Block) {
        if block.header.height > self.tip.height {
            self.blocks.entry(BlockId::of(&block.header)).or_insert(Held { block, on_disk: false });
        }
    }

    /// Inserts a block, and returns the record that puts it on disk unless it is there already.
    pub fn store(&mut self, block: &Block) -> Option<Record> {
        self.insert(block.clone());
        let held = self.blocks.get_mut(&BlockId::of(&block.header))?;
        if held.on_disk {
            return None;
        }
        held.on_disk = true;
        Some(Record::Block(block.clone()))
    }

    /// Takes a proof that comes with its blocks.
    pub fn add_proof(&mut self, proof: CommitProof) {
        let height = proof.header.height;
        if height > self.tip.height {
            self.proved_height = self.proved_height.max(height);
            self.proofs.entry(height).or_insert(proof);
        }
    }

    /// Takes a proof from the live chain. Of those far above the tip only one is kept, in case
    /// nobody has committed what lies between.
    pub fn add_live_proof(&mut self, proof: CommitProof) {
        let height = proof.header.height;
        self.proved_height = self.proved_height.max(height);
        if height <= self.tip.height.plus(FAR) || self.proofs.is_empty() {
            self.add_proof(proof);
        }
    }

    /// The block with this header, if it is here and the replica has not signed for it. Only then
    /// may it lack batches.
    pub fn unsigned(&self, header: &Header) -> Option<&Block> {
        self.blocks.get(&BlockId::of(header)).filter(|held| !held.on_disk).map(|held| &held.block)
    }

    /// The blocks that a child of `parent` builds on. Below one that is missing, that may be any;
    /// and what the missing one lists is listed again, which is harmless. `None` if too much is
    /// missing to tell.
    pub fn ancestors(&self, parent: &Header) -> Option<Vec<&Block>> {
        let Branch { mut blocks, end } = self.branch(parent);
        match end {
            End::Tip => {}
            End::Missing(gap) if !self.is_far_behind() => {
                blocks.extend(self.blocks().filter(|block| block.header.height < gap.height));
            }
            End::Missing(_) | End::Elsewhere => return None,
        }
        Some(blocks)
    }

    pub fn branch(&self, top: &Header) -> Branch<'_> {
        self.branch_above(top, BlockId::of(&self.tip))
    }

    fn branch_above(&self, top: &Header, base: BlockId) -> Branch<'_> {
        let mut blocks = Vec::new();
        let mut at = BlockId::of(top);
        while at.height > base.height {
            let Some(block) = self.get(at) else { return Branch { blocks, end: End::Missing(at) } };
            blocks.push(block);
            at = BlockId::of_parent(&block.header);
        }
        Branch { blocks, end: if at == base { End::Tip } else { End::Elsewhere } }
    }

    /// The highest block that is missing on the way to the next commit, and on the way to `head`.
    pub fn gaps(&self, head: &Header) -> Vec<BlockId> {
        let mut gaps = Vec::new();
        if let Some(proof) = self.proofs.values().next()
            && let End::Missing(place) = self.branch(&proof.header).end
        {
            gaps.push(place);
        }
        if !self.is_far_behind()
            && let End::Missing(place) = self.branch(head).end
        {
            gaps.push(place);
        }
        gaps
    }

    /// The blocks known to have committed, oldest first, up to the first gap.
    pub fn proved_blocks(&self) -> impl Iterator<Item = &Block> {
        let mut base = BlockId::of(&self.tip);
        let runs = self.proofs.values().map(move |proof| {
            let run = self.branch_above(&proof.header, base);
            base = BlockId::of(&proof.header);
            run
        });
        runs.take_while(|run| run.end == End::Tip).flat_map(|run| run.blocks.into_iter().rev())
    }

    /// Commits up to the lowest proof, if its blocks are all here and `is_whole`. They commit
    /// together, so that a stored block never lacks a proof at or above it.
    pub fn commit(&mut self, is_whole: impl Fn(&Block) -> bool) -> Option<Vec<Committed>> {
        let proof = self.proofs.values().next()?;
        let Branch { mut blocks, end } = self.branch(&proof.header);
        if end != End::Tip || !blocks.iter().all(|block| is_whole(block)) {
            return None;
        }
        blocks.reverse();

        // The run stops at a block that ends the epoch. Those above it serve only in its proof.
        let top = blocks.len() - 1;
        let last = blocks.iter().position(|block| block.change.is_some()).unwrap_or(top);
        let below_top = blocks[last..top].iter().map(|block| block.header.clone()).collect();
        let proof = proof.clone().extend_down(below_top);
        let mut run = Vec::new();
        for block in &blocks[..=last] {
            run.push(Committed { block: Block::clone(block), proof: None });
        }

        self.tip = proof.header.clone();
        run[last].proof = Some(proof);
        for committed in &run {
            self.blocks.remove(&BlockId::of(&committed.block.header));
        }
        self.proofs.pop_first();
        Some(run)
    }

    /// Forgets what the tip has made useless: everything, if the tip ends its epoch. Returns the
    /// records that take it off the disk.
    pub fn prune(&mut self) -> Vec<Record> {
        let ends_epoch = self.tip.mark != EpochMark::Open;
        let mut records = Vec::new();
        while let Some(lowest) = self.blocks.first_entry()
            && (ends_epoch || lowest.key().height <= self.tip.height)
        {
            let Held { block, on_disk } = lowest.remove();
            if on_disk {
                records.push(Record::DropBlock(block.digest()));
            }
        }
        if ends_epoch {
            self.proofs.clear();
            self.proved_height = self.tip.height;
        }
        records
    }
}
