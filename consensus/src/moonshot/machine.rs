//! The round machine: it counts votes, enters rounds, and has the vote rules sign what is due.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{
    Block, BlockDigest, CommitProof, Committee, EpochInfo, Evidence, Header, Kind, Native, Qc,
    Round, ValidatorIndex,
};
use suprabft_crypto::{PublicKey, Signer};

use super::{
    certificates::Certificates,
    leader::{Leader, Occasion},
    message::{Justification, Message, Prepare, Proposal, Tc, Timeout},
    repeater::Repeater,
    safety::{Safety, VotingState},
    sharing::Sharing,
    tally::Tally,
    voter::{self, Voter},
};
use crate::{
    engine::{BlockId, Blocks, Engine, Needs},
    event::{EnteredOn, Event, TimeoutCause},
    output::{Output, To},
    rounds::{Pacemaker, is_indispensable},
    status::EngineStatus,
    suspect::Suspect,
    timing::{Now, Timing},
};

pub struct Moonshot {
    me: PublicKey,
    timing: Timing,
    safety: Safety,
    tally: Tally,
    certificates: Certificates,
    pacemaker: Pacemaker,
    repeater: Repeater,
    sharing: Sharing,
    /// The answer to the call that is under way.
    out: Output<Message>,
}

impl Moonshot {
    pub fn new(
        signer: Arc<dyn Signer>,
        timing: Timing,
        epoch: &EpochInfo,
        tip: &Header,
        voting: VotingState,
        now: Now,
    ) -> Self {
        let me = signer.public();
        let safety = Safety::new(Arc::new(epoch.clone()), signer, voting);
        Self {
            me,
            timing,
            tally: Tally::new(epoch.committee.clone(), safety.state().round()),
            certificates: Certificates::new(tip.height),
            pacemaker: Self::new_pacemaker(timing, &safety, &me, now),
            repeater: Repeater::new(timing, now.elapsed),
            sharing: Sharing::new(timing),
            safety,
            out: Output::default(),
        }
    }

    fn new_pacemaker(timing: Timing, safety: &Safety, me: &PublicKey, now: Now) -> Pacemaker {
        let committee = safety.epoch().committee.clone();
        let index = committee.index_of(me);
        Pacemaker::new(timing, committee, index, safety.state().round(), now.elapsed)
    }

    pub fn voting(&self) -> &VotingState {
        self.safety.state()
    }

    fn round(&self) -> Round {
        self.voting().round()
    }

    fn committee(&self) -> &Committee {
        &self.safety.epoch().committee
    }

    fn voter<'a, B>(&'a self, blocks: &'a B, now: Now) -> Voter<'a, B> {
        Voter { safety: &self.safety, tally: &self.tally, pacemaker: &self.pacemaker, blocks, now }
    }

    fn leader<'a, B>(&'a self, blocks: &'a B, now: Now) -> Leader<'a, B> {
        Leader { safety: &self.safety, pacemaker: &self.pacemaker, blocks, now }
    }

    fn count(&mut self, from: PublicKey, message: Message, now: Now) {
        match message {
            Message::Proposal(proposal) => self.on_proposal(proposal, now),
            Message::Prepare(prepare) => self.on_prepare(&prepare, now),
            Message::Timeout(timeout) => self.on_timeout(&timeout, now),
            Message::Qc(qc) => self.on_qc(&qc, now),
            Message::Tc(tc) => self.on_tc(&tc, now),
            Message::Lacking(_, round) => self.on_lacking(from, round, now),
        }
    }

    fn on_proposal(&mut self, proposal: Proposal, now: Now) {
        match &proposal.justification {
            Justification::Optimistic => {}
            Justification::Normal(qc) => self.on_qc(qc, now),
            Justification::Fallback(tc) => self.on_tc(tc, now),
        }
        let header = proposal.block.header.clone();
        if self.tally.add_proposal(proposal) {
            self.out.report(Event::Saw(header));
        }
    }

    fn on_prepare(&mut self, prepare: &Prepare, now: Now) {
        if let Some(qc) = self.tally.add_prepare(prepare) {
            self.on_qc(&qc, now);
        }
    }

    /// R9, and the making of TCs.
    fn on_timeout(&mut self, timeout: &Timeout, now: Now) {
        self.on_qc(&timeout.lock, now);
        let Some(weight) = self.tally.add_timeout(timeout) else { return };
        if weight >= self.committee().weak_quorum() {
            self.time_out(timeout.round, TimeoutCause::Amplified, now);
        }
        if weight >= self.committee().quorum() {
            let votes = Arc::new(self.tally.timeouts(timeout.round));
            // Each timeout's lock has been through R1, so ours is as high as any of them.
            let qc = self.voting().lock.clone();
            self.on_tc(&Tc { round: timeout.round, votes, qc }, now);
        }
    }

    /// R1 and R2.
    fn on_qc(&mut self, qc: &Qc, now: Now) {
        if self.certificates.add(qc) {
            self.out.report(Event::Certified(qc.kind, qc.header.clone()));
        }
        let ends_round = qc.round() >= self.round();
        self.safety.observe_qc(qc);
        if ends_round {
            self.enter_round(EnteredOn::Qc, now);
            if self.safety.validator_index().is_some() {
                self.share(qc, now);
            }
        }
    }

    fn share(&mut self, qc: &Qc, now: Now) {
        for peer in self.sharing.askers(now.elapsed) {
            self.out.send(To::One(peer), Message::Qc(qc.clone()));
        }
    }

    fn on_lacking(&mut self, peer: PublicKey, round: Round, now: Now) {
        self.sharing.add_asker(peer, now.elapsed);
        if round < self.round() {
            self.out.send(To::One(peer), self.voting().entry_certificate());
        }
    }

    /// One that does not vote may be linked to less than a quorum, and so asks all the time.
    fn ask_if_lacking(&mut self, now: Now) {
        if self.safety.validator_index().is_none() {
            self.sharing.expect_qc_by(now.elapsed);
        } else if self.tally.has_prepares_from(self.round()) {
            let usual = self.pacemaker.timeouts().usual();
            self.sharing.expect_qc_by(now.elapsed + self.timing.qc_delay(usual));
        }
        if self.sharing.tick(now.elapsed) {
            self.out.report(Event::AskedForQcs);
            self.out.send(To::All, self.lacking());
        }
    }

    fn lacking(&self) -> Message {
        Message::Lacking(self.safety.epoch().number, self.round())
    }

    /// R2.
    fn on_tc(&mut self, tc: &Tc, now: Now) {
        self.on_qc(&tc.qc, now);
        if tc.round < self.round() {
            return;
        }
        if let Some(timeout) = self.safety.observe_tc(tc) {
            self.out.votes.push(timeout);
            self.out.report(Event::TimedOut(tc.round, TimeoutCause::Certificate));
        }
        self.enter_round(EnteredOn::Tc, now);
        let leader = self.committee().leader_key(self.round());
        if leader != self.me {
            self.out.send(To::One(leader), Message::Tc(tc.clone()));
        }
    }

    /// Brings the other parts into the round that a certificate has just put the voting state in.
    fn enter_round(&mut self, certificate: EnteredOn, now: Now) {
        let round = self.round();
        self.tally.enter_round(round);
        self.repeater.enter_round(round);
        self.sharing.enter_round();
        self.out.report(Event::Entered(round, certificate));
        if self.pacemaker.enter_round(round, certificate, now.elapsed) {
            self.out.report(Event::BackedOff);
        }
    }

    /// R6 to R8.
    fn prepare_proposals(&mut self, blocks: &mut impl Blocks, now: Now) {
        while let Some(proposal) = self.voter(blocks, now).ready_to_prepare() {
            if !self.prepare(&proposal.block, &proposal.justification, blocks) {
                return;
            }
        }
    }

    /// Returns whether the vote rules allowed it.
    fn prepare(&mut self, block: &Block, why: &Justification, blocks: &mut impl Blocks) -> bool {
        let Some(vote) = self.safety.prepare(&block.header, why) else { return false };
        self.out.records.extend(blocks.keep(block));
        self.out.votes.push(vote);
        self.out.report(Event::Prepared(why.kind(), block.header.clone()));
        true
    }

    fn look_for_work(&mut self, blocks: &impl Blocks, now: Now) {
        let state = self.voting();
        let newest = state.prepared.latest_in(self.round()).unwrap_or(&state.lock.header);
        let has_work = blocks.has_work(newest);
        // The leader knows of the lock as we do, and so that it has to commit.
        let leader_has_work = has_work && state.lock.header.lists_batches();
        if leader_has_work || self.tally.proposals(self.round()).next().is_some() {
            self.pacemaker.note_under_way(now.elapsed);
        }
        if has_work {
            self.pacemaker.note_work(now.elapsed);
        } else {
            self.pacemaker.note_idle();
        }
        if self.pacemaker.has_short_timer()
            && is_indispensable(self.safety.validator_index(), self.committee(), blocks, now)
        {
            self.pacemaker.forgo_short_timer();
        }
    }

    /// R3 to R5.
    fn lead(&mut self, blocks: &mut impl Blocks, now: Now) {
        if let Some((justification, block, occasion)) = self.leader(blocks, now).main_block() {
            match occasion {
                Occasion::Work => {}
                Occasion::Reproposal => self.out.report(Event::Reproposed),
                Occasion::Rested => self.out.report(Event::Rested),
            }
            // Its own prepare then shares the proposal's sync.
            if self.propose(justification.kind(), &block, blocks)
                && self.voter(blocks, now).is_ready(&block, &justification)
            {
                self.prepare(&block, &justification, blocks);
            }
        }
        if let Some(block) = self.leader(blocks, now).optimistic_block() {
            self.propose(Kind::Optimistic, &block, blocks);
        }
    }

    /// Returns whether the vote rules allowed it.
    fn propose(&mut self, kind: Kind, block: &Block, blocks: &mut impl Blocks) -> bool {
        let Some(proposal) = self.safety.propose(block.clone()) else { return false };
        self.out.records.extend(blocks.keep(block));
        self.out.votes.push(proposal);
        self.out.report(Event::Proposed(kind, block.header.clone()));
        true
    }

    /// R9.
    fn time_out(&mut self, round: Round, cause: TimeoutCause, now: Now) {
        if self.pacemaker.has_timed_out(round) {
            return;
        }
        if let Some(timeout) = self.safety.time_out(round) {
            self.pacemaker.note_timeout(round);
            self.repeater.timer.restart(now.elapsed);
            self.out.votes.push(timeout);
            self.out.report(Event::TimedOut(round, cause));
        }
    }

    fn record_evidence(&mut self) {
        for evidence in self.tally.take_evidence() {
            self.out.accuse(Evidence::Moonshot(evidence));
        }
    }
}

impl Engine for Moonshot {
    type Message = Message;
    type State = VotingState;

    fn resume(&mut self, blocks: &impl Blocks) -> Output<Message> {
        self.certificates.add(&self.safety.state().lock);
        let mut recalled = self.safety.recall(|header| blocks.get(BlockId::of(header)).cloned());
        if !recalled.is_empty() {
            self.out.report(Event::Recalled);
            self.out.votes.append(&mut recalled);
        }
        if self.voting().timeout_round >= self.round() {
            self.pacemaker.note_timeout(self.voting().timeout_round);
        }
        self.out.take()
    }

    fn on_message(&mut self, from: PublicKey, message: Message, now: Now) -> Output<Message> {
        // No signature covers the justification, so whoever passed it on could have swapped it.
        let is_relayed_proposal = matches!(message, Message::Proposal(_))
            && from != self.committee().leader_key(message.round());
        if !is_relayed_proposal {
            self.count(from, message, now);
        }
        self.out.take()
    }

    /// Our own votes count only from here on, so no certificate can carry one out before its sync.
    fn on_synced(&mut self, vote: Message, now: Now) -> Output<Message> {
        if vote.epoch() == self.safety.epoch().number {
            self.count(self.me, vote.clone(), now);
            if vote.round() >= self.round() {
                self.repeater.add(vote);
            }
        }
        self.out.take()
    }

    fn on_proof(&mut self, proof: &CommitProof, now: Now) -> Output<Message> {
        // The QC is for a later block, which a recovery may have given up.
        if !self.safety.epoch().is_past()
            && let Native::Moonshot(qc) = proof.certificate.native()
        {
            self.on_qc(&qc, now);
        }
        self.out.take()
    }

    fn on_reconnected(&mut self, peer: PublicKey) -> Output<Message> {
        self.repeater.repeat(To::One(peer), self.safety.state(), &mut self.out);
        if self.safety.validator_index().is_none() {
            self.out.send(To::One(peer), self.lacking());
        }
        self.out.take()
    }

    fn on_progress(&mut self, peer: PublicKey, theirs: EngineStatus, now: Now) -> Output<Message> {
        let ours = self.progress();
        let is_behind = theirs.round < ours.round || theirs.lock_round < ours.lock_round;
        let is_in_transit = ours.lock_round.next() == ours.round
            && self.pacemaker.seems_level(theirs.round, now.elapsed);
        if is_behind && !is_in_transit {
            self.out.send(To::One(peer), self.safety.state().entry_certificate());
        }
        self.out.take()
    }

    fn on_commit(&mut self, tip: &Header) {
        self.certificates.prune(tip.height);
        self.pacemaker.note_commit();
    }

    fn on_epoch(&mut self, epoch: Arc<EpochInfo>, now: Now) -> Output<Message> {
        self.record_evidence();
        self.safety = self.safety.succeed(epoch.clone());
        self.tally = Tally::new(epoch.committee.clone(), self.round());
        self.certificates = Certificates::new(epoch.root.height);
        self.pacemaker = Self::new_pacemaker(self.timing, &self.safety, &self.me, now);
        self.repeater.enter_epoch();
        self.sharing.enter_round();
        self.out.take()
    }

    fn set_paused(&mut self, is_paused: bool, now: Now) -> Output<Message> {
        self.safety.set_paused(is_paused);
        // R9, for the timeouts that arrived during the pause.
        if self.tally.timeout_weight(self.round()) >= self.committee().weak_quorum() {
            self.time_out(self.round(), TimeoutCause::Amplified, now);
        }
        self.out.take()
    }

    fn on_state_lost(&mut self) {
        self.safety.begin_rejoining();
    }

    /// Say that `c` was the highest round with a certificate when the replica lost its state. It
    /// had signed in no round above `c + 2`. A block with the new batch is certified in a round
    /// above `c`, and committing it takes a QC for the round after that. So whoever commits it is
    /// in round `c + 3` or later, locked higher than ever before, and can safely sign again.
    fn on_rejoined(&mut self) {
        self.safety.end_rejoining();
    }

    fn decisions(&self, blocks: &impl Blocks) -> Vec<CommitProof> {
        self.certificates.commit_proofs(blocks)
    }

    fn vote(&mut self, blocks: &mut impl Blocks, now: Now) -> Output<Message> {
        self.prepare_proposals(blocks, now);
        self.look_for_work(blocks, now);
        self.lead(blocks, now);
        if let Some(cause) = self.voter(blocks, now).reason_to_time_out() {
            if cause == TimeoutCause::Timer {
                self.pacemaker.note_fired();
            }
            self.time_out(self.round(), cause, now);
        }
        self.out.take()
    }

    fn end_turn(&mut self, now: Now) -> Output<Message> {
        if self.repeater.timer.tick(now.elapsed) && self.pacemaker.awaits_tc() {
            self.out.report(Event::Repeated);
            self.repeater.repeat(To::All, self.safety.state(), &mut self.out);
        }
        self.ask_if_lacking(now);
        self.record_evidence();
        self.out.take()
    }

    fn deadline(&self, blocks: &impl Blocks, now: Now) -> Duration {
        let timeout = self.voter(blocks, now).deadline().unwrap_or(Duration::MAX);
        let proposal = self.leader(blocks, now).deadline().unwrap_or(Duration::MAX);
        let asking = self.sharing.deadline().unwrap_or(Duration::MAX);
        timeout.min(proposal).min(asking).min(self.repeater.timer.deadline())
    }

    fn state(&self) -> VotingState {
        self.voting().clone()
    }

    fn progress(&self) -> EngineStatus {
        EngineStatus {
            round: self.round(),
            lock_round: self.voting().lock.round(),
            voting: self.safety.validator_index().is_some(),
        }
    }

    fn has_work(&self) -> bool {
        self.pacemaker.has_work()
    }

    fn suspects(&self) -> Vec<Suspect> {
        self.pacemaker.timeouts().suspects()
    }
}

impl Needs for Moonshot {
    fn head(&self) -> &Header {
        &self.voting().lock.header
    }

    fn votable(&self) -> impl Iterator<Item = &Block> {
        let is_voter = self.safety.validator_index().is_some();
        let early = self.tally.proposals(self.round().next()).filter(move |_| is_voter);
        voter::allowed(&self.safety, &self.tally).chain(early).map(|proposal| &proposal.block)
    }

    fn proposed(&self) -> impl Iterator<Item = &Block> {
        self.tally.blocks()
    }

    fn signers_of(&self, block: BlockDigest) -> Option<Vec<ValidatorIndex>> {
        let qc = self.certificates.qc_for(block)?;
        Some(qc.signatures.iter().map(|(index, _)| *index).collect())
    }

    fn usual_round(&self) -> Option<Duration> {
        self.pacemaker.timeouts().usual()
    }
}
