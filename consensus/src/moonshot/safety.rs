//! The vote rules. Only this module signs proposals, prepares and timeouts.
//!
//! Each method checks its rule, records the vote in the [`VotingState`], and returns it as
//! [`Unsynced`], which cannot be sent until that state is on disk.

use std::sync::Arc;

use suprabft_chain::{
    Block, Certificate, EngineState, EpochInfo, Header, Invalid, Kind, Qc, Round, Statement,
    ValidatorIndex, Verifier,
};
use suprabft_crypto::{Signature, Signer, struct_codec};

use super::message::{Justification, Message, Prepare, Proposal, Tc, Timeout};
use crate::write::Unsynced;

/// The blocks that a replica signed for in one round, as a voter or as the leader.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Signed {
    pub optimistic: Option<Header>,
    /// The normal or the fallback one. A round never has both.
    pub main: Option<(Kind, Header)>,
}
struct_codec!(Signed { optimistic, main });

impl Signed {
    fn optimistic_in(&self, round: Round) -> Option<&Header> {
        self.optimistic.as_ref().filter(|header| header.round == round)
    }

    fn main_in(&self, round: Round) -> Option<&(Kind, Header)> {
        self.main.as_ref().filter(|(_, header)| header.round == round)
    }

    /// The block signed for last in `round`.
    pub fn latest_in(&self, round: Round) -> Option<&Header> {
        self.main_in(round).map(|(_, header)| header).or(self.optimistic_in(round))
    }

    fn record(&mut self, kind: Kind, header: &Header) {
        match kind {
            Kind::Optimistic => self.optimistic = Some(header.clone()),
            Kind::Normal | Kind::Fallback => self.main = Some((kind, header.clone())),
        }
    }
}

/// All that must survive a crash for a replica never to contradict itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct VotingState {
    pub lock: Qc,
    /// The highest TC by which a round was entered.
    pub tc: Option<Tc>,
    pub timeout_round: Round,
    pub prepared: Signed,
    pub proposed: Signed,
    /// The replica may have signed more than this state records, and so signs nothing.
    pub rejoining: bool,
}
struct_codec!(VotingState { lock, tc, timeout_round, prepared, proposed, rejoining });

impl EngineState for VotingState {
    fn new(epoch: &EpochInfo) -> Self {
        Self {
            lock: Qc::of_root(epoch),
            tc: None,
            timeout_round: Round(0),
            prepared: Signed::default(),
            proposed: Signed::default(),
            rejoining: false,
        }
    }

    fn certificates(&self) -> Vec<Certificate> {
        vec![self.lock.clone().into()]
    }

    /// A block commits only once a quorum has had its QC.
    fn uncertified(&self) -> Option<&Header> {
        None
    }

    fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        self.lock.verify(verifier)
    }
}

impl VotingState {
    /// The round after the highest certificate.
    pub fn round(&self) -> Round {
        self.lock.round().max(self.tc.as_ref().map_or(Round(0), |tc| tc.round)).next()
    }

    /// The sum of all its rounds. It rises with every vote, and falls only if the state is lost.
    pub fn usage(&self) -> u64 {
        let mut sum = self.round().minus(1).plus(self.lock.round().0).plus(self.timeout_round.0);
        for Signed { optimistic, main } in [&self.prepared, &self.proposed] {
            if let Some(header) = optimistic {
                sum = sum.plus(header.round.0);
            }
            if let Some((_, header)) = main {
                sum = sum.plus(header.round.0);
            }
        }
        sum.0
    }

    /// The TC by which the current round was entered, unless the lock would do.
    fn entry_tc(&self) -> Option<&Tc> {
        self.tc.as_ref().filter(|tc| tc.round > self.lock.round())
    }

    /// What brings a peer into our round. A TC carries our lock too.
    pub fn entry_certificate(&self) -> Message {
        match self.entry_tc() {
            None => Message::Qc(self.lock.clone()),
            Some(tc) => Message::Tc(Tc { qc: self.lock.clone(), ..tc.clone() }),
        }
    }

    /// R4 if the lock is from the round before, and otherwise R5.
    fn justification(&self) -> Justification {
        match self.entry_tc() {
            None => Justification::Normal(self.lock.clone()),
            Some(tc) => Justification::Fallback(Tc { qc: self.lock.clone(), ..tc.clone() }),
        }
    }

    /// R6 to R8.
    fn may_prepare(&self, header: &Header, justification: &Justification) -> bool {
        let round = self.round();
        let optimistic = self.prepared.optimistic_in(round);
        let main = self.prepared.main_in(round);
        // R1 must have seen the QC, or a later timeout could understate what was prepared on.
        let extends = |qc: &Qc| qc.round() <= self.lock.round() && header.is_child_of(&qc.header);
        header.round == round
            && match justification {
                Justification::Optimistic => {
                    (self.lock.round().next() == round && extends(&self.lock)) // R6.1
                        && self.timeout_round < round.minus(1) // R6.2
                        && (optimistic.is_none() && main.is_none()) // R6.3
                }
                Justification::Normal(qc) => {
                    (qc.round().next() == round && extends(qc)) // R7.1
                        && self.timeout_round < round // R7.2
                        && main.is_none() // R7.3
                        && optimistic.is_none_or(|early| early == header) // R7.3
                }
                Justification::Fallback(tc) => {
                    tc.round.next() == round // R8.1
                        && extends(&tc.qc) // R8.2
                        && tc.qc.round() >= tc.highest_lock_round() // R8.2
                        && self.timeout_round < round // R8.3
                        && main.is_none() // R8.4
                }
            }
    }
}

/// The key, the voting state, and the rules that join them.
#[derive(Clone)]
pub struct Safety {
    epoch: Arc<EpochInfo>,
    signer: Arc<dyn Signer>,
    index: Option<ValidatorIndex>,
    state: VotingState,
    is_paused: bool,
}

impl Safety {
    pub fn new(epoch: Arc<EpochInfo>, signer: Arc<dyn Signer>, state: VotingState) -> Self {
        let index = if epoch.is_past() { None } else { epoch.committee.index_of(&signer.public()) };
        Self { index, epoch, signer, state, is_paused: false }
    }

    pub fn epoch(&self) -> &EpochInfo {
        &self.epoch
    }

    pub fn state(&self) -> &VotingState {
        &self.state
    }

    /// Where this replica votes: nowhere, if it is an observer, is rejoining or is in a past epoch.
    pub fn validator_index(&self) -> Option<ValidatorIndex> {
        if self.state.rejoining { None } else { self.index }
    }

    /// The index under which it signs now.
    pub fn signing_index(&self) -> Option<ValidatorIndex> {
        if self.is_paused { None } else { self.validator_index() }
    }

    pub fn leads(&self, round: Round) -> bool {
        self.signing_index() == Some(self.epoch.committee.leader(round))
    }

    /// R1, and the entering of R2.
    pub fn observe_qc(&mut self, qc: &Qc) {
        if qc.round() > self.state.lock.round() {
            self.state.lock = qc.clone();
        }
    }

    /// R2. Returns the timeout that the rule calls for.
    pub fn observe_tc(&mut self, tc: &Tc) -> Option<Unsynced<Message>> {
        self.observe_qc(&tc.qc);
        if tc.round < self.state.round() {
            return None;
        }
        let has_signed = self.state.timeout_round == tc.round;
        let timeout = if has_signed { None } else { self.time_out(tc.round) };
        self.state.tc = Some(tc.clone());
        timeout
    }

    /// R9.
    pub fn time_out(&mut self, round: Round) -> Option<Unsynced<Message>> {
        let signer = self.signing_index()?;
        if round < self.state.round() {
            return None;
        }
        self.state.timeout_round = self.state.timeout_round.max(round);
        let lock = self.state.lock.clone();
        let signature = self.sign(Statement::Timeout { round, lock: lock.round() });
        Some(Unsynced::new(Message::Timeout(Timeout { round, lock, signer, signature })))
    }

    pub fn may_prepare(&self, header: &Header, justification: &Justification) -> bool {
        self.signing_index().is_some() && self.state.may_prepare(header, justification)
    }

    /// R6 to R8.
    pub fn prepare(
        &mut self,
        header: &Header,
        justification: &Justification,
    ) -> Option<Unsynced<Message>> {
        let signer = self.signing_index()?;
        if !self.state.may_prepare(header, justification) {
            return None;
        }
        self.state.prepared.record(justification.kind(), header);
        Some(self.sign_prepare(signer, justification.kind(), header))
    }

    /// R3: the block to extend for the next round, if that proposal is ours and still to make.
    pub fn optimistic_parent(&self) -> Option<&Header> {
        let round = self.state.round();
        let has_proposed = self.state.proposed.optimistic_in(round.next()).is_some();
        if !self.leads(round.next()) || has_proposed {
            return None;
        }
        self.state.prepared.latest_in(round)
    }

    /// R4 and R5: what justifies this round's proposal, if it is ours and still to make.
    pub fn main_justification(&self) -> Option<Justification> {
        let round = self.state.round();
        let has_proposed = self.state.proposed.main_in(round).is_some();
        if !self.leads(round) || has_proposed {
            return None;
        }
        Some(self.state.justification())
    }

    /// R4: the optimistic block that this round's normal proposal must repeat.
    pub fn must_repeat(&self) -> Option<&Header> {
        let early = self.state.proposed.optimistic_in(self.state.round())?;
        let extends_lock = early.parent == self.state.lock.block();
        (extends_lock && self.state.entry_tc().is_none()).then_some(early)
    }

    /// R3 to R5. A block for the next round is proposed optimistically.
    pub fn propose(&mut self, block: Block) -> Option<Unsynced<Message>> {
        let header = &block.header;
        let round = self.state.round();
        let justification = if header.round == round.next() {
            if !header.is_child_of(self.optimistic_parent()?) {
                return None;
            }
            Justification::Optimistic
        } else {
            let fits = header.round == round
                && header.is_child_of(&self.state.lock.header)
                && self.must_repeat().is_none_or(|early| early == header);
            if !fits {
                return None;
            }
            self.main_justification()?
        };
        self.state.proposed.record(justification.kind(), header);
        Some(self.sign_proposal(block, justification))
    }

    /// After a restart: signs again what the state says was signed for the current round or later.
    pub fn recall(&mut self, find: impl Fn(&Header) -> Option<Block>) -> Vec<Unsynced<Message>> {
        let Some(index) = self.signing_index() else { return Vec::new() };
        let round = self.state.round();
        let mut messages = Vec::new();
        if let Some(timeout) = self.time_out(self.state.timeout_round) {
            messages.push(timeout);
        }
        let VotingState { prepared, proposed, .. } = &self.state;
        if let Some(header) = prepared.optimistic_in(round) {
            messages.push(self.sign_prepare(index, Kind::Optimistic, header));
        }
        if let Some((kind, header)) = prepared.main_in(round) {
            messages.push(self.sign_prepare(index, *kind, header));
        }
        if let Some(header) = &proposed.optimistic
            && header.round >= round
            && let Some(block) = find(header)
        {
            messages.push(self.sign_proposal(block, Justification::Optimistic));
        }
        let justification = self.state.justification();
        if let Some((kind, header)) = proposed.main_in(round)
            && *kind == justification.kind()
            && let Some(block) = find(header)
        {
            messages.push(self.sign_proposal(block, justification));
        }
        messages
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn begin_rejoining(&mut self) {
        self.state.rejoining = true;
    }

    /// Call only once the chain is known to have passed every round that may have been signed in.
    pub fn end_rejoining(&mut self) {
        self.state.rejoining = false;
    }

    /// The rules for the next epoch, with nothing yet signed in it.
    pub fn succeed(&self, epoch: Arc<EpochInfo>) -> Self {
        let state = VotingState { rejoining: self.state.rejoining, ..VotingState::new(&epoch) };
        Self { is_paused: self.is_paused, ..Self::new(epoch, self.signer.clone(), state) }
    }

    fn sign(&self, statement: Statement) -> Signature {
        self.signer.sign(&self.epoch.signed_bytes(statement))
    }

    fn sign_prepare(
        &self,
        signer: ValidatorIndex,
        kind: Kind,
        header: &Header,
    ) -> Unsynced<Message> {
        let signature = self.sign(Statement::Prepare(kind, header.digest()));
        Unsynced::new(Message::Prepare(Prepare { kind, header: header.clone(), signer, signature }))
    }

    fn sign_proposal(&self, block: Block, justification: Justification) -> Unsynced<Message> {
        let signature = self.sign(Statement::Proposal(justification.kind(), block.digest()));
        Unsynced::new(Message::Proposal(Proposal { block, justification, signature }))
    }
}
