//! Which blocks to execute before they commit, and what to keep of that once one does.

use std::collections::VecDeque;

use suprabft_chain::{Block, BlockDigest, EpochMark};

/// Each pending block holds memory. A healthy chain has at most three uncommitted blocks.
const MAX_PENDING: usize = 4;

#[derive(Debug, PartialEq, Eq)]
pub enum Step<'a> {
    Wait,
    /// The pending blocks are on another branch than the replica's latest vote.
    Discard,
    Execute(&'a Block),
}

/// The blocks that are executed and not yet committed, each with what came of it. The first is a child
/// of the committed tip, and each other a child of the one before.
pub struct Speculation<T> {
    pending: VecDeque<(BlockDigest, T)>,
}

impl<T> Default for Speculation<T> {
    fn default() -> Self {
        Self { pending: VecDeque::new() }
    }
}

impl<T> Speculation<T> {
    /// Oldest first.
    pub fn pending(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.pending.iter().map(|(_, executed)| executed)
    }

    /// `tip` is the last committed block, which has been executed. `voted` has the later blocks that
    /// the replica has voted for or proposed, in that order.
    pub fn next_step<'a>(&self, tip: BlockDigest, voted: &'a [Block]) -> Step<'a> {
        let mut branch = VecDeque::new();
        let Some(mut wanted) = voted.last().map(Block::digest) else { return Step::Wait };
        while wanted != tip {
            let Some(block) = voted.iter().find(|block| block.digest() == wanted) else {
                return Step::Wait;
            };
            branch.push_front(block);
            wanted = block.header.parent;
        }
        if branch.iter().zip(&self.pending).any(|(block, (digest, _))| block.digest() != *digest) {
            return Step::Discard;
        }
        match branch.get(self.pending.len()) {
            // The blocks after an epoch's last are never delivered.
            Some(block) if block.header.mark == EpochMark::AfterLast => Step::Wait,
            Some(block) if self.pending.len() < MAX_PENDING => Step::Execute(block),
            _ => Step::Wait,
        }
    }

    /// For the block that [`Self::next_step`] has named.
    pub fn push(&mut self, block: BlockDigest, executed: T) {
        self.pending.push_back((block, executed));
    }

    /// Takes what came of the next committed block. If that is `None`, all that is pending is on
    /// another branch.
    pub fn confirm(&mut self, committed: BlockDigest) -> Option<T> {
        self.pending.pop_front_if(|(digest, _)| *digest == committed).map(|(_, executed)| executed)
    }

    /// Returns whether anything was pending.
    pub fn discard(&mut self) -> bool {
        !std::mem::take(&mut self.pending).is_empty()
    }
}
