//! Leading a round: R3 to R5, and resting while there is nothing to order.

use std::{sync::Arc, time::Duration};

use super::Replica;
use crate::{Event, To, supply::tree::End, types::*};

impl Replica {
    /// The first change to arrive is kept. If a rival commits, the epoch ends all the same.
    pub(super) fn on_change(&mut self, change: Arc<SignedChange>) {
        if self.term.change.is_none() {
            self.term.change = Some(change.clone());
            self.send(To::All, Message::Change(change));
        }
    }

    /// Whether anyone is waiting for the chain to grow. Blocks that we lack may be such work.
    pub fn has_work(&self) -> bool {
        let voting = self.voting();
        let newest = voting.prepared.latest_in(self.term.round).unwrap_or(&voting.lock.header);
        self.pool.has_offers() || self.term.change.is_some() || self.tree.is_far_behind() || {
            let branch = self.tree.branch(newest);
            branch.end != End::Tip || branch.blocks.iter().any(|block| !block.is_empty())
        }
    }

    /// When the proposal that is being held back falls due.
    pub(super) fn proposal_deadline(&self) -> Option<Duration> {
        self.term.safety.main_justification()?;
        Some(self.repeat_due().unwrap_or(self.term.pacemaker.rest_ends()))
    }

    /// R4 repeats the optimistic block for those who could not prepare it. If we could, a quorum
    /// most likely can, and a short wait then spares everyone a second round of votes.
    fn repeat_due(&self) -> Option<Duration> {
        self.term.safety.must_repeat()?;
        let timed_out = self.voting().timeout_round == self.term.round.minus(1);
        // Our next optimistic block would take this one's place in the voting state.
        let leads_again = self.term.safety.leads(self.term.round.next());
        let wait =
            if timed_out || leads_again { Duration::ZERO } else { self.timing.round_timeout / 25 };
        Some(self.term.pacemaker.entered() + wait)
    }

    pub(super) fn propose(&mut self, has_work: bool) {
        if let Some(justification) = self.term.safety.main_justification() {
            self.propose_current(justification.kind(), has_work);
        }
        if has_work && let Some(parent) = self.term.safety.optimistic_parent() {
            let block = self.build(parent, self.term.round.next());
            self.sign_proposal(Kind::Optimistic, block);
        }
    }

    /// R4 and R5.
    fn propose_current(&mut self, kind: Kind, has_work: bool) {
        if self.repeat_due().is_some_and(|due| self.now.elapsed < due) {
            return;
        }
        let early = self.term.safety.must_repeat().and_then(|header| self.tree.get(header));
        if let Some(block) = early.cloned() {
            self.report(Event::Reproposed);
            return self.sign_proposal(kind, block);
        }
        if !has_work {
            if self.now.elapsed < self.term.pacemaker.rest_ends() {
                return;
            }
            self.report(Event::Rested);
        }
        let block = self.build(&self.voting().lock.header, self.term.round);
        self.sign_proposal(kind, block);
    }

    fn sign_proposal(&mut self, kind: Kind, block: Block) {
        if let Some(proposal) = self.term.safety.propose(block.clone()) {
            self.tree.store(&block, &mut self.effects.write);
            self.effects.write.hold(proposal);
            self.report(Event::Proposed(kind, block.header));
        }
    }

    fn build(&self, parent: &Header, round: Round) -> Block {
        let epoch = self.epoch();
        let closing = parent.closes(epoch.number);
        let change = self.term.change.clone().filter(|_| !closing);
        let mark = match &change {
            Some(signed) => Mark::Last(signed.change.digest()),
            None if closing => Mark::AfterLast,
            None => Mark::Open,
        };
        // Without all the ancestors, there is no telling which batches they have ordered.
        let ancestors = self.tree.branch(parent);
        let batches = if closing || ancestors.end != End::Tip {
            Vec::new()
        } else {
            self.pool.select(&ancestors.blocks, epoch.parameters.max_block_bytes, round)
        };
        let header = Header::new(HeaderFields {
            version: FORMAT_VERSION,
            epoch: epoch.number,
            round,
            height: parent.height.next(),
            parent: parent.digest(),
            proposer: epoch.committee.leader(round),
            time: self.now.wall.max(parent.time.next()),
            payload: PayloadDigest::of(&batches),
            mark,
        });
        Block { header, batches, change }
    }
}
