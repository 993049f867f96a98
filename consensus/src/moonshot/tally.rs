//! The proposals and votes of the rounds near the current one: what they add up to, and which of
//! them contradict each other.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use suprabft_chain::{
    Act, Block, BlockDigest, Committee, Exhibit, Header, Kind, Qc, Round, ValidatorIndex, Weight,
    moonshot::Evidence,
};

use super::message::{Prepare, Proposal, TcVote, Timeout};
use crate::rounds::WINDOW;

/// One slot for each signer and kind, and the first message keeps it. That bounds a round's size.
#[derive(Default)]
struct RoundTally {
    proposals: BTreeMap<Kind, Proposal>,
    prepares: BTreeMap<(ValidatorIndex, Kind), Exhibit>,
    support: BTreeMap<(Kind, BlockDigest), Weight>,
    timeouts: BTreeMap<ValidatorIndex, TcVote>,
    timeout_weight: Weight,
}

impl RoundTally {
    /// An earlier prepare by `index` that `new` contradicts.
    fn conflicting_prepare(&self, index: ValidatorIndex, new: &Exhibit) -> Option<Exhibit> {
        let mut earlier = Kind::ALL.iter().filter_map(|kind| self.prepares.get(&(index, *kind)));
        earlier.find(|old| old.conflicts(new, Act::Prepare)).cloned()
    }

    fn qc(&self, kind: Kind, header: &Header) -> Qc {
        let mut signatures = Vec::new();
        for ((index, _), prepare) in &self.prepares {
            if prepare.kind == kind && prepare.header == *header {
                signatures.push((*index, prepare.signature));
            }
        }
        Qc { epoch: header.epoch, kind, header: header.clone(), signatures: Arc::new(signatures) }
    }
}

pub struct Tally {
    committee: Arc<Committee>,
    current: Round,
    rounds: BTreeMap<Round, RoundTally>,
    /// Each is accused of each act once in an epoch, so that an offender cannot fill the disk.
    equivocators: BTreeSet<(ValidatorIndex, Act)>,
    evidence: Vec<Evidence>,
}

impl Tally {
    pub fn new(committee: Arc<Committee>, current: Round) -> Self {
        Self {
            committee,
            current,
            rounds: BTreeMap::new(),
            equivocators: BTreeSet::new(),
            evidence: Vec::new(),
        }
    }

    pub fn enter_round(&mut self, current: Round) {
        self.current = current;
        self.rounds.retain(|round, _| round.plus(WINDOW) >= current);
    }

    fn is_near(&self, round: Round) -> bool {
        round.0.abs_diff(self.current.0) <= WINDOW
    }

    /// Returns whether the proposal is new.
    pub fn add_proposal(&mut self, proposal: Proposal) -> bool {
        let new = Exhibit::from(&proposal);
        if !self.is_near(new.header.round) {
            return false;
        }
        let proposals = &mut self.rounds.entry(new.header.round).or_default().proposals;
        let Some(old) = proposals.get(&new.kind).map(Exhibit::from) else {
            proposals.insert(new.kind, proposal);
            return true;
        };
        if old.conflicts(&new, Act::Proposal) {
            self.accuse(new.header.proposer, Act::Proposal, old, new);
        }
        false
    }

    /// Returns the QC that this prepare completes.
    pub fn add_prepare(&mut self, prepare: &Prepare) -> Option<Qc> {
        let Prepare { kind, ref header, signer: index, .. } = *prepare;
        if !self.is_near(header.round) {
            return None;
        }
        let new = Exhibit::from(prepare);
        if let Some(tally) = self.rounds.get(&header.round)
            && let Some(old) = tally.conflicting_prepare(index, &new)
        {
            self.accuse(index, Act::Prepare, old, new.clone());
        }

        let tally = self.rounds.entry(header.round).or_default();
        if tally.prepares.contains_key(&(index, kind)) {
            return None;
        }
        tally.prepares.insert((index, kind), new);

        let support = tally.support.entry((kind, header.digest())).or_default();
        let had_quorum = *support >= self.committee.quorum();
        *support = support.plus(self.committee.weigh([index]).0);
        if had_quorum || *support < self.committee.quorum() {
            return None;
        }
        Some(tally.qc(kind, header))
    }

    /// Returns the weight that has timed out in that round, if the round still matters.
    pub fn add_timeout(&mut self, timeout: &Timeout) -> Option<Weight> {
        let Timeout { round, ref lock, signer, signature } = *timeout;
        if round < self.current || !self.is_near(round) {
            return None;
        }
        let tally = self.rounds.entry(round).or_default();
        let vote = TcVote { signer, lock_round: lock.round(), signature };
        if tally.timeouts.insert(signer, vote).is_none() {
            tally.timeout_weight = tally.timeout_weight.plus(self.committee.weigh([signer]).0);
        }
        Some(tally.timeout_weight)
    }

    /// Whether anyone has prepared a block in `round` or a later one.
    pub fn has_prepares_from(&self, round: Round) -> bool {
        self.rounds.range(round..).any(|(_, tally)| !tally.prepares.is_empty())
    }

    pub fn timeout_weight(&self, round: Round) -> Weight {
        self.rounds.get(&round).map_or(Weight(0), |tally| tally.timeout_weight)
    }

    pub fn timeouts(&self, round: Round) -> Vec<TcVote> {
        let Some(tally) = self.rounds.get(&round) else { return Vec::new() };
        tally.timeouts.values().copied().collect()
    }

    /// In the order optimistic, normal, fallback.
    pub fn proposals(&self, round: Round) -> impl Iterator<Item = &Proposal> {
        self.rounds.get(&round).into_iter().flat_map(|tally| tally.proposals.values())
    }

    /// Every proposed block, the latest first.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        let proposals = self.rounds.values().rev().flat_map(|tally| tally.proposals.values());
        proposals.map(|proposal| &proposal.block)
    }

    /// What has been found since the last call.
    pub fn take_evidence(&mut self) -> Vec<Evidence> {
        std::mem::take(&mut self.evidence)
    }

    fn accuse(&mut self, index: ValidatorIndex, act: Act, first: Exhibit, second: Exhibit) {
        if self.equivocators.insert((index, act))
            && let Some(offender) = self.committee.get(index)
        {
            self.evidence.push(Evidence { offender: offender.key, act, first, second });
        }
    }
}
