//! Votes and certificates: locking, advancing, preparing and timing out.

use std::{sync::Arc, time::Duration};

use super::Replica;
use crate::{Event, TimeoutCause, To, types::*};

/// A replica that is far behind still votes, as it may be needed for a quorum, but only until it
/// holds this many blocks that it cannot yet commit.
const MAX_BLOCKS_WHILE_BEHIND: usize = 2048;

/// More uncommitted blocks than a faulty third of the largest committee can bring about.
const MAX_SKIPPING_DEPTH: u64 = 256;

impl Replica {
    /// After a restart, sends and counts again what was signed before it.
    pub(super) fn resume(&mut self) {
        self.tree.certify(&self.voting().lock.clone());
        let recalled = self.term.safety.recall(|header| self.tree.get(header).cloned());
        if !recalled.is_empty() {
            self.report(Event::Recalled);
        }
        recalled.into_iter().for_each(|message| self.effects.write.hold(message));
        let timeout_round = self.voting().timeout_round;
        self.term.timed_out.extend(Some(timeout_round).filter(|round| *round >= self.term.round));
    }

    pub(super) fn on_proposal(&mut self, proposal: Proposal) {
        match &proposal.justification {
            Justification::Optimistic => {}
            Justification::Normal(qc) => self.on_qc(qc),
            Justification::Fallback(tc) => self.on_tc(tc),
        }
        let header = proposal.block.header.clone();
        if self.term.tally.add_proposal(proposal) {
            self.report(Event::Saw(header));
        }
    }

    pub(super) fn on_prepare(&mut self, prepare: &Prepare) {
        if let Some(qc) = self.term.tally.add_prepare(prepare) {
            self.on_qc(&qc);
        }
    }

    /// R1 and R2.
    pub(super) fn on_qc(&mut self, qc: &Qc) {
        if self.tree.certify(qc) {
            self.report(Event::Certified(qc.kind, qc.header.clone()));
        }
        self.term.safety.observe_qc(qc);
        if qc.round() >= self.term.round {
            self.enter_round(false);
            if self.term.safety.seat().is_some() {
                self.send(To::All, Message::Qc(qc.clone()));
            }
        }
    }

    /// R2.
    pub(super) fn on_tc(&mut self, tc: &Tc) {
        self.on_qc(&tc.qc);
        if tc.round < self.term.round {
            return;
        }
        if let Some(timeout) = self.term.safety.observe_tc(tc) {
            self.effects.write.hold(timeout);
            self.report(Event::TimedOut(tc.round, TimeoutCause::Certificate));
        }
        self.enter_round(true);
        self.send(To::One(self.leader()), Message::Tc(tc.clone()));
    }

    /// R9, and the making of TCs.
    pub(super) fn on_timeout(&mut self, timeout: &Timeout) {
        self.on_qc(&timeout.lock);
        let Some(weight) = self.term.tally.add_timeout(timeout) else { return };
        if weight >= self.epoch().committee.weak_quorum() {
            self.time_out(timeout.round, TimeoutCause::Amplified);
        }
        if weight >= self.epoch().committee.quorum() {
            // Each timeout's lock has been through R1, so ours is as high as any of them.
            let votes = Arc::new(self.term.tally.timeouts(timeout.round));
            self.on_tc(&Tc { round: timeout.round, votes, qc: self.voting().lock.clone() });
        }
    }

    fn enter_round(&mut self, by_tc: bool) {
        let round = self.voting().round();
        self.term.round = round;
        self.term.tally.advance(round);
        self.term.timed_out.retain(|timed_out| *timed_out >= round);
        self.term.sent.retain(|(sent_in, _)| *sent_in >= round);
        self.report(Event::Entered { round, by_tc });
        if self.term.pacemaker.enter_round(self.now.elapsed) {
            self.report(Event::BackedOff);
        }
    }

    fn leader(&self) -> suprabft_crypto::PublicKey {
        self.epoch().committee.leader_key(self.term.round)
    }

    /// The current round's proposals that the vote rules would let us prepare.
    pub(super) fn candidates(&self) -> impl Iterator<Item = &Proposal> {
        let swamped =
            self.tree.is_far_behind() && self.tree.blocks().len() > MAX_BLOCKS_WHILE_BEHIND;
        self.term.tally.proposals(self.term.round).filter(
            move |Proposal { block, justification, .. }| {
                !swamped
                    && self.term.safety.may_prepare(&block.header, justification)
                    && !self.pool.is_oversized(block, self.epoch().parameters.max_block_bytes)
            },
        )
    }

    /// How long until our clock is near enough to the block's time to prepare it.
    fn too_early_by(&self, header: &Header) -> Duration {
        let latest = self.now.wall.after(self.epoch().parameters.max_clock_drift());
        Duration::from_micros(header.time.0.saturating_sub(latest.0))
    }

    /// R6 to R8, for blocks that are here in full and not from the future.
    pub(super) fn prepare(&mut self) {
        loop {
            let is_ready = |Proposal { block, .. }: &&Proposal| {
                self.pool.holds_all(block) && self.too_early_by(&block.header).is_zero()
            };
            let ready = self.candidates().find(is_ready).cloned();
            let Some(Proposal { block, justification, .. }) = ready else { return };
            let Some(vote) = self.term.safety.prepare(&block.header, &justification) else {
                return;
            };
            self.tree.store(&block, &mut self.effects.write);
            self.effects.write.hold(vote);
            self.report(Event::Prepared(justification.kind(), block.header));
        }
    }

    /// R9, and the reasons not to wait for the timer. Timing out early is always safe.
    pub(super) fn watch_timer(&mut self, has_work: bool) {
        let (now, round) = (self.now.elapsed, self.term.round);
        if has_work {
            self.term.pacemaker.note_work(now);
        } else {
            self.term.pacemaker.note_idle();
        }
        if self.timer_deadline().is_none() {
            return;
        }
        let expires = self.term.pacemaker.expires();
        if now >= expires {
            self.term.pacemaker.fire();
            self.time_out(round, TimeoutCause::Timer);
        } else if self.voting().timeout_round > round {
            self.time_out(round, TimeoutCause::Amplified);
        } else if self.leader_absent_from().is_some_and(|from| now >= from) {
            self.time_out(round, TimeoutCause::AbsentLeader);
        } else if self.may_skip()
            && self.candidates().any(|p| self.too_early_by(&p.block.header) > expires - now)
        {
            self.time_out(round, TimeoutCause::FutureBlock);
        }
    }

    /// If every other round is skipped nothing commits, and blocks must not then pile up at the
    /// speed of the network.
    fn may_skip(&self) -> bool {
        self.voting().lock.header.height <= self.tree.proved_height().plus(MAX_SKIPPING_DEPTH)
    }

    fn leader_absent_from(&self) -> Option<Duration> {
        let leader = Some(self.leader()).filter(|leader| *leader != self.me && self.may_skip())?;
        Some(self.peers.absent_from(&leader, self.epoch().number))
    }

    /// When the rules above next need a look; `None` if there is no timeout left to sign.
    pub(super) fn timer_deadline(&self) -> Option<Duration> {
        self.term.safety.seat().filter(|_| !self.term.timed_out.contains(&self.term.round))?;
        let waits = self.candidates().map(|proposal| self.too_early_by(&proposal.block.header));
        let ripe = waits.filter(|wait| !wait.is_zero()).map(|wait| self.now.elapsed + wait);
        ripe.chain(self.leader_absent_from()).chain([self.term.pacemaker.expires()]).min()
    }

    fn time_out(&mut self, round: Round, cause: TimeoutCause) {
        if !self.term.timed_out.contains(&round)
            && let Some(timeout) = self.term.safety.time_out(round)
        {
            self.term.timed_out.insert(round);
            self.repeat_timer.restart(self.now.elapsed);
            self.effects.write.hold(timeout);
            self.report(Event::TimedOut(round, cause));
        }
    }
}
