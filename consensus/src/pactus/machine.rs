//! The round machine: it counts votes, enters steps and rounds, and has the rules sign what is due.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{
    Act, Block, BlockDigest, Choice, CommitProof, Committee, EpochInfo, Evidence, Header, Height,
    Native, Step, ValidatorIndex,
    pactus::{BlockCertificate, Support},
};
use suprabft_crypto::{PublicKey, Signer};

use super::{
    certificates::RoundOutcome,
    message::Message,
    safety::Safety,
    state::VotingState,
    tally::Tally,
    timer::RoundTimer,
    vote::{Cast, Slot},
    voter::{self, Moments, Plan, Voter},
};
use crate::{
    engine::{BlockId, Blocks, Engine, Needs},
    event::{EnteredOn, Event, Rule, TimeoutCause},
    output::{Output, To},
    rounds::{Builder, Pacemaker, is_indispensable},
    status::EngineStatus,
    suspect::Suspect,
    timing::{Interval, Now, Timing},
};

/// Of the blocks that wait for their data, the latest so many keep a proof of their own.
const KEPT_COMMITS: usize = 32;

pub struct Pactus {
    me: PublicKey,
    timing: Timing,
    safety: Safety,
    tally: Tally,
    pacemaker: Pacemaker,
    moments: Moments,
    /// For the blocks above the tip.
    commits: BTreeMap<Height, BlockCertificate>,
    tip: Height,
    /// What the replica has signed and synced in this round, to be sent again.
    sent: Vec<Message>,
    repeat_timer: Interval,
    /// The answer to the call that is under way.
    out: Output<Message>,
}

impl Pactus {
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
        Self::in_epoch(me, timing, safety, tip.height, now)
    }

    fn in_epoch(me: PublicKey, timing: Timing, safety: Safety, tip: Height, now: Now) -> Self {
        let committee = &safety.epoch().committee;
        let (slot, index) = (safety.state().slot(), committee.index_of(&me));
        let period = timing.repeat_interval();
        Self {
            me,
            timing,
            tally: Tally::new(committee.clone(), slot),
            pacemaker: Pacemaker::new(timing, committee.clone(), index, slot.round, now.elapsed),
            moments: Moments { step_entered: now.elapsed, ..Moments::default() },
            commits: BTreeMap::new(),
            tip,
            sent: Vec::new(),
            repeat_timer: Interval::new(period, now.elapsed + period),
            safety,
            out: Output::default(),
        }
    }

    pub fn voting(&self) -> &VotingState {
        self.safety.state()
    }

    fn slot(&self) -> Slot {
        self.voting().slot()
    }

    fn committee(&self) -> &Committee {
        &self.safety.epoch().committee
    }

    fn voter<'a, B>(&'a self, blocks: &'a B, now: Now) -> Voter<'a, B> {
        let Self { safety, tally, pacemaker, moments, timing, .. } = self;
        Voter { safety, tally, pacemaker, moments, timing, blocks, now }
    }

    fn timer<'a, B>(&'a self, blocks: &'a B, now: Now) -> RoundTimer<'a, B> {
        let Self { safety, tally, pacemaker, .. } = self;
        RoundTimer { safety, heard: tally.heard(), pacemaker, blocks, now }
    }

    fn count(&mut self, message: Message, now: Now) {
        match message {
            Message::Proposal(proposal) => {
                self.on_outcome(&proposal.outcome, now);
                let header = proposal.block.header.clone();
                if self.tally.add_proposal(proposal) {
                    self.out.report(Event::Saw(header));
                }
            }
            Message::Vote(vote) => self.tally.add_vote(&vote),
            Message::NextStep(certificate) => self.tally.add_step_certificate(&certificate),
            Message::NextRound(outcome) => self.on_outcome(&outcome, now),
        }
        while let Some(outcome) = self.tally.outcome_after(&self.voting().outcome)
            && self.safety.enter_round(&outcome)
        {
            self.enter_round(now);
        }
    }

    fn on_outcome(&mut self, outcome: &RoundOutcome, now: Now) {
        if self.safety.enter_round(outcome) {
            self.enter_round(now);
        }
    }

    /// P7 and P8: brings the other parts into the round that the voting state has just entered.
    fn enter_round(&mut self, now: Now) {
        let outcome = self.voting().outcome.clone();
        let slot = outcome.next_slot();
        self.note_commit();
        self.tally.enter(slot);
        self.moments = Moments::default();
        self.sent.clear();
        self.repeat_timer.restart(now.elapsed);
        let certificate =
            if outcome.change.is_some() { EnteredOn::Change } else { EnteredOn::Commit };
        self.out.report(Event::Entered(slot.round, certificate));
        if self.pacemaker.enter_round(slot.round, certificate, now.elapsed) {
            self.out.report(Event::BackedOff);
        }
        if self.safety.validator_index().is_some() {
            self.out.send(To::All, Message::NextRound(outcome));
        }
    }

    fn note_commit(&mut self) {
        let commit = &self.safety.state().outcome.commit;
        let height = commit.header.height;
        if height > self.tip && self.commits.insert(height, commit.clone()).is_none() {
            self.out.report(Event::Decided(commit.support, commit.header.clone()));
        }
        if self.commits.len() > KEPT_COMMITS {
            self.commits.pop_first();
        }
    }

    /// P6.
    fn enter_next_step(&mut self, now: Now) {
        // Leaving a step may call for a main-vote, which could not be cast later.
        if self.safety.is_paused() {
            return;
        }
        let Some(certificate) = self.tally.heard().step_certificate(self.voting().step()) else {
            return;
        };
        let ended = certificate.step();
        if let Some(vote) = self.safety.enter_step(&certificate) {
            self.out.votes.push(vote);
            self.report_signed(Rule::MainVoteInPassing, Choice::MainVoteChange(ended));
        }
        self.moments.step_entered = now.elapsed;
        self.moments.pre_voted = None;
        self.sent.retain(|message| is_worth_repeating(message, ended));
        self.out.report(Event::EnteredStep(self.slot().round, ended.next()));
        if self.safety.validator_index().is_some() {
            self.out.send(To::All, Message::NextStep(certificate));
        }
    }

    /// P10. A proposal ends the rest, and so does any sign that others have had one.
    fn look_for_work(&mut self, blocks: &impl Blocks, now: Now) {
        let heard = self.tally.heard();
        let is_under_way = heard.proposal.is_some()
            || heard.supported(Support::Precommits).is_some()
            || !self.voting().votes.is_empty();
        if is_under_way || blocks.has_work(self.voting().parent()) {
            // A replica that is far from the others gets their precommits along with the proposal.
            // So the pace of a round is counted from its work, and not from that.
            self.pacemaker.note_work(now.elapsed);
            self.pacemaker.note_under_way(now.elapsed);
        } else {
            self.pacemaker.note_idle();
        }
        if self.pacemaker.has_short_timer()
            && is_indispensable(self.safety.validator_index(), self.committee(), blocks, now)
        {
            self.pacemaker.forgo_short_timer();
        }
    }

    fn note_moments(&mut self, now: Now) {
        let committee = &self.safety.epoch().committee;
        let heard = self.tally.heard();
        let has_quorum =
            |sort: fn(Choice) -> bool| committee.weigh(heard.signers(sort)) >= committee.quorum();
        if self.moments.answered.is_none() && has_quorum(voter::is_answer) {
            self.moments.answered = Some(now.elapsed);
        }
        if self.moments.split.is_none() && has_quorum(voter::is_first_pre_vote) {
            self.moments.split = Some(now.elapsed);
        }
        if self.safety.state().has_cast(Act::PreVote, self.safety.state().step()) {
            self.moments.pre_voted.get_or_insert(now.elapsed);
        }
        if let Some(block) = heard.supported(Support::Precommits)
            && heard.weight(Choice::Precommit(block.digest())) >= committee.quorum()
        {
            self.pacemaker.note_leader_done(now.elapsed);
        }
    }

    /// P1.
    fn lead(&mut self, blocks: &mut impl Blocks, now: Now) {
        if !self.safety.may_propose() {
            return;
        }
        if !self.pacemaker.has_work() {
            if now.elapsed < self.pacemaker.rest_ends() {
                return;
            }
            self.out.report(Event::Rested);
        }
        let builder = Builder { epoch: self.safety.epoch(), blocks, now };
        let block = builder.build(self.voting().parent(), self.slot().round);
        let Some(proposal) = self.safety.propose(block.clone()) else { return };
        self.out.records.extend(blocks.keep(&block));
        self.out.votes.push(proposal);
        self.report_signed(Rule::Propose, Choice::Proposal(block.digest()));
        // Its own precommit then shares the proposal's sync.
        if let Some(plan) = self.voter(blocks, now).precommit_for(&block)
            && plan.due <= now.elapsed
        {
            self.cast(plan, blocks);
        }
    }

    fn fire_timer_if_due(&mut self, blocks: &impl Blocks, now: Now) {
        let round = self.slot().round;
        if let Some((due, cause)) = self.timer(blocks, now).firing()
            && due <= now.elapsed
        {
            if cause == TimeoutCause::Timer {
                self.pacemaker.note_fired();
            }
            self.pacemaker.note_timeout(round);
            self.out.report(Event::TimedOut(round, cause));
        }
        if self.pacemaker.has_timed_out(round) {
            self.safety.observe_dissent(self.tally.heard().choices());
        }
    }

    /// P2 to P6.
    fn cast_what_is_due(&mut self, blocks: &mut impl Blocks, now: Now) {
        loop {
            self.note_moments(now);
            let due = self.voter(blocks, now).plans().find(|plan| plan.due <= now.elapsed);
            let Some(plan) = due else { return };
            self.cast(plan, blocks);
        }
    }

    fn cast(&mut self, Plan { rule, cast, .. }: Plan, blocks: &mut impl Blocks) {
        let choice = cast.choice();
        // P9. A leader's own block is kept already, and is not in the tally until it is synced.
        if let (Cast::Precommit(_), Some(block)) = (&cast, &self.tally.heard().proposal) {
            self.out.records.extend(blocks.keep(block));
        }
        self.out.votes.extend(self.safety.vote(cast));
        self.report_signed(rule, choice);
    }

    fn report_signed(&mut self, rule: Rule, choice: Choice) {
        self.out.report(Event::Signed(rule, self.slot().ballot(choice)));
    }

    /// P10: sends what brings a peer into our round and step, and then our votes.
    fn repeat(&mut self, to: To) {
        let state = self.safety.state();
        self.out.send(to, Message::NextRound(state.outcome.clone()));
        if let Some(certificate) = &state.step_certificate {
            self.out.send(to, Message::NextStep(certificate.clone()));
        }
        for message in &self.sent {
            self.out.send(to, message.clone());
        }
    }

    fn record_evidence(&mut self) {
        for evidence in self.tally.take_evidence() {
            self.out.accuse(Evidence::Pactus(evidence));
        }
    }
}

/// Once a step has `ended`, its certificate takes the place of all votes of the steps before it.
fn is_worth_repeating(message: &Message, ended: Step) -> bool {
    let Message::Vote(vote) = message else { return true };
    let choice = vote.cast.choice();
    !matches!(choice.act(), Act::PreVote | Act::MainVote) || choice.step() >= ended
}

impl Engine for Pactus {
    type Message = Message;
    type State = VotingState;

    fn resume(&mut self, blocks: &impl Blocks) -> Output<Message> {
        self.note_commit();
        let state = self.safety.state();
        if let Some(certificate) = &state.step_certificate {
            self.tally.add_step_certificate(certificate);
        }
        if state.latest(Act::PreVote).is_some() {
            self.pacemaker.note_timeout(state.slot().round);
        }
        let mut recalled = self.safety.recall(|header| blocks.get(BlockId::of(header)).cloned());
        if !recalled.is_empty() {
            self.out.report(Event::Recalled);
            self.out.votes.append(&mut recalled);
        }
        self.out.take()
    }

    fn on_message(&mut self, _: PublicKey, message: Message, now: Now) -> Output<Message> {
        self.count(message, now);
        self.out.take()
    }

    /// Our own votes count only from here on, so no certificate can carry one out before its sync.
    fn on_synced(&mut self, vote: Message, now: Now) -> Output<Message> {
        if vote.slot() == self.slot() {
            self.sent.push(vote.clone());
        }
        if vote.slot().epoch == self.slot().epoch {
            self.count(vote, now);
        }
        self.out.take()
    }

    fn on_proof(&mut self, proof: &CommitProof, now: Now) -> Output<Message> {
        // The certificate may be for a later block, which a recovery has given up.
        if !self.safety.epoch().is_past()
            && let Native::Pactus(commit) = proof.certificate.native()
        {
            self.count(Message::NextRound(RoundOutcome::of_commit(commit)), now);
        }
        self.out.take()
    }

    fn on_reconnected(&mut self, peer: PublicKey) -> Output<Message> {
        self.repeat(To::One(peer));
        self.out.take()
    }

    fn on_progress(&mut self, peer: PublicKey, theirs: EngineStatus, now: Now) -> Output<Message> {
        if theirs.round < self.slot().round
            && !self.pacemaker.seems_level(theirs.round, now.elapsed)
        {
            self.out.send(To::One(peer), Message::NextRound(self.voting().outcome.clone()));
        }
        self.out.take()
    }

    fn on_commit(&mut self, tip: &Header) {
        self.tip = tip.height;
        self.commits.retain(|height, _| *height > tip.height);
        self.pacemaker.note_commit();
    }

    fn on_epoch(&mut self, epoch: Arc<EpochInfo>, now: Now) -> Output<Message> {
        self.record_evidence();
        let out = self.out.take();
        let tip = epoch.root.height;
        *self = Self::in_epoch(self.me, self.timing, self.safety.succeed(epoch), tip, now);
        out
    }

    fn set_paused(&mut self, is_paused: bool, _: Now) -> Output<Message> {
        self.safety.set_paused(is_paused);
        self.out.take()
    }

    fn on_state_lost(&mut self) {
        self.safety.begin_rejoining();
    }

    /// Say that `c` was the last round with an outcome when the replica lost its state. It had signed
    /// in no round above `c + 1`. A block with the new batch commits in that round at the earliest,
    /// so whoever commits it has left that round behind.
    fn on_rejoined(&mut self) {
        self.safety.end_rejoining();
    }

    fn decisions(&self, _: &impl Blocks) -> Vec<CommitProof> {
        let proof =
            |commit: &BlockCertificate| CommitProof::direct(commit.header.clone(), commit.clone());
        self.commits.values().map(proof).collect()
    }

    fn vote(&mut self, blocks: &mut impl Blocks, now: Now) -> Output<Message> {
        self.look_for_work(blocks, now);
        self.lead(blocks, now);
        self.enter_next_step(now);
        self.fire_timer_if_due(blocks, now);
        self.cast_what_is_due(blocks, now);
        self.out.take()
    }

    fn end_turn(&mut self, now: Now) -> Output<Message> {
        if self.repeat_timer.tick(now.elapsed) && !self.sent.is_empty() {
            self.out.report(Event::Repeated);
            self.repeat(To::All);
        }
        self.record_evidence();
        self.out.take()
    }

    fn deadline(&self, blocks: &impl Blocks, now: Now) -> Duration {
        let mut deadline = self.repeat_timer.deadline();
        if self.safety.may_propose() {
            deadline = deadline.min(self.pacemaker.rest_ends());
        }
        if let Some((due, _)) = self.timer(blocks, now).firing() {
            deadline = deadline.min(due);
        }
        self.voter(blocks, now).plans().map(|plan| plan.due).fold(deadline, Duration::min)
    }

    fn state(&self) -> VotingState {
        self.voting().clone()
    }

    fn progress(&self) -> EngineStatus {
        EngineStatus {
            round: self.slot().round,
            lock_round: self.voting().outcome.commit.round(),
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

impl Needs for Pactus {
    fn head(&self) -> &Header {
        self.voting().parent()
    }

    fn votable(&self) -> impl Iterator<Item = &Block> {
        let is_wanted =
            |block: &&Block| self.safety.may_vote(&Cast::Precommit(block.header.clone()));
        self.tally.heard().proposal.iter().filter(is_wanted)
    }

    fn proposed(&self) -> impl Iterator<Item = &Block> {
        self.tally.blocks()
    }

    /// A Keep pre-vote does not show that its signer has the block, so precommits come first.
    fn signers_of(&self, block: BlockDigest) -> Option<Vec<ValidatorIndex>> {
        let commit = self.commits.values().find(|commit| commit.header.digest() == block)?;
        if let Some(heard) = self.tally.heard_in(Slot::of(&commit.header))
            && heard.weight(Choice::Precommit(block)) >= self.committee().weak_quorum()
        {
            return Some(Vec::from_iter(
                heard.signers(|choice| choice == Choice::Precommit(block)),
            ));
        }
        Some(commit.signatures.iter().map(|(index, _)| *index).collect())
    }

    /// The pacemaker counts the proposal's way too.
    fn usual_round(&self) -> Option<Duration> {
        self.pacemaker.timeouts().usual().map(|usual| usual / 2)
    }
}
