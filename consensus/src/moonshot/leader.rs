//! What a leader should propose now: R3 to R5, and resting while there is nothing to order.

use std::time::Duration;

use suprabft_chain::{Block, EpochMark, Header, Round};

use super::{message::Justification, safety::Safety};
use crate::{
    engine::{BlockId, Blocks},
    rounds::{Builder, Pacemaker},
    timing::Now,
};

/// Why a leader proposes a block for the present round.
#[derive(Clone, Copy)]
pub enum Occasion {
    Work,
    /// R4 has it propose its optimistic block again.
    Reproposal,
    /// The idle interval has ended.
    Rested,
}

pub struct Leader<'a, B> {
    pub safety: &'a Safety,
    pub pacemaker: &'a Pacemaker,
    pub blocks: &'a B,
    pub now: Now,
}

impl<B: Blocks> Leader<'_, B> {
    /// R3.
    pub fn optimistic_block(&self) -> Option<Block> {
        if !self.pacemaker.has_work() {
            return None;
        }
        let parent = self.safety.optimistic_parent()?;
        let block = self.build(parent, self.round().next());
        (!block.is_empty() || self.needs_a_child(parent)).then_some(block)
    }

    /// Whether anything is left to commit once `prepared` is certified.
    fn needs_a_child(&self, prepared: &Header) -> bool {
        prepared.lists_batches()
            || prepared.mark != EpochMark::Open
            || !prepared.commits(&self.safety.state().lock.header)
    }

    /// R4 and R5.
    pub fn main_block(&self) -> Option<(Justification, Block, Occasion)> {
        let justification = self.safety.main_justification()?;
        if let Some(optimistic) = self.safety.must_repeat() {
            if self.now.elapsed < self.reproposal_due() {
                return None;
            }
            let block = self.blocks.get(BlockId::of(optimistic))?;
            return Some((justification, block.clone(), Occasion::Reproposal));
        }
        let occasion = if self.pacemaker.has_work() {
            Occasion::Work
        } else if self.now.elapsed >= self.pacemaker.rest_ends() {
            Occasion::Rested
        } else {
            return None;
        };
        Some((justification, self.build(&self.safety.state().lock.header, self.round()), occasion))
    }

    /// When the proposal that is being held back falls due, if there is one.
    pub fn deadline(&self) -> Option<Duration> {
        self.safety.main_justification()?;
        match self.safety.must_repeat() {
            // A snapshot may have taken the chain past it, and there is then nothing to repeat.
            Some(block) => self.blocks.get(BlockId::of(block)).map(|_| self.reproposal_due()),
            None => Some(self.pacemaker.rest_ends()),
        }
    }

    fn round(&self) -> Round {
        self.safety.state().round()
    }

    /// R4 repeats the optimistic block for those who could not prepare it. If we could, a quorum
    /// most likely can, and a short wait then spares everyone a second round of votes.
    fn reproposal_due(&self) -> Duration {
        let timed_out = self.safety.state().timeout_round == self.round().minus(1);
        // Our next optimistic block would take this one's place in the voting state.
        let leads_again = self.safety.leads(self.round().next());
        if timed_out || leads_again {
            self.pacemaker.entered_at()
        } else {
            self.pacemaker.reproposal_due()
        }
    }

    fn build(&self, parent: &Header, round: Round) -> Block {
        Builder { epoch: self.safety.epoch(), blocks: self.blocks, now: self.now }
            .build(parent, round)
    }
}
