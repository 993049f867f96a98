//! The proposals and votes of the rounds near the current one: what they add up to, and which of
//! them contradict each other.

use std::{collections::BTreeMap, sync::Arc};

use crate::types::*;

/// Two signatures by one seat that conflict.
pub struct Offence {
    pub seat: Seat,
    pub act: Act,
    pub exhibits: (Exhibit, Exhibit),
}

/// One slot for each signer and kind, and the first message keeps it. That bounds a round's size.
#[derive(Default)]
struct RoundTally {
    proposals: [Option<Proposal>; 3],
    prepares: BTreeMap<(Seat, Kind), Exhibit>,
    support: BTreeMap<(Kind, BlockDigest), Weight>,
    timeouts: BTreeMap<Seat, TcVote>,
    timeout_weight: Weight,
}

pub struct Tally {
    committee: Arc<Committee>,
    current: Round,
    rounds: BTreeMap<Round, RoundTally>,
    pub offences: Vec<Offence>,
}

impl Tally {
    pub fn new(committee: Arc<Committee>, current: Round) -> Self {
        Self { committee, current, rounds: BTreeMap::new(), offences: Vec::new() }
    }

    pub fn advance(&mut self, current: Round) {
        self.current = current;
        while let Some(old) = self.rounds.first_entry().filter(|e| e.key().plus(WINDOW) < current) {
            old.remove();
        }
    }

    fn is_near(&self, round: Round) -> bool {
        round.0.abs_diff(self.current.0) <= WINDOW
    }

    /// Returns whether the proposal is new.
    pub fn add_proposal(&mut self, proposal: Proposal) -> bool {
        let (round, seat) = (proposal.block.header.round, proposal.block.header.proposer);
        if !self.is_near(round) {
            return false;
        }
        let new = Exhibit::from(&proposal);
        let slot = &mut self.rounds.entry(round).or_default().proposals[new.kind as usize];
        let Some(old) = slot.as_ref().map(Exhibit::from) else {
            *slot = Some(proposal);
            return true;
        };
        if Act::Proposal.conflicts(&old, &new) {
            self.offences.push(Offence { seat, act: Act::Proposal, exhibits: (old, new) });
        }
        false
    }

    /// Returns the QC that this prepare completes.
    pub fn add_prepare(&mut self, prepare: &Prepare) -> Option<Qc> {
        let Prepare { kind, ref header, signer: seat, .. } = *prepare;
        if !self.is_near(header.round) {
            return None;
        }
        let tally = self.rounds.entry(header.round).or_default();
        let new = Exhibit::from(prepare);
        let mut earlier = tally.prepares.range((seat, Kind::Optimistic)..=(seat, Kind::Fallback));
        if let Some((_, old)) = earlier.find(|(_, old)| Act::Prepare.conflicts(old, &new)) {
            let exhibits = (old.clone(), new.clone());
            self.offences.push(Offence { seat, act: Act::Prepare, exhibits });
        }
        if tally.prepares.contains_key(&(seat, kind)) {
            return None;
        }
        tally.prepares.insert((seat, kind), new);

        let support = tally.support.entry((kind, header.digest())).or_default();
        let before = std::mem::replace(support, support.plus(self.committee.weigh([seat]).0));
        if before >= self.committee.quorum() || *support < self.committee.quorum() {
            return None;
        }
        let matching = tally.prepares.iter().filter(|(_, e)| e.kind == kind && e.header == *header);
        let signatures = Arc::new(matching.map(|((seat, _), e)| (*seat, e.signature)).collect());
        Some(Qc { epoch: header.epoch, kind, header: header.clone(), signatures })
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

    pub fn timeouts(&self, round: Round) -> Vec<TcVote> {
        self.rounds.get(&round).into_iter().flat_map(|t| t.timeouts.values().copied()).collect()
    }

    /// In the order optimistic, normal, fallback.
    pub fn proposals(&self, round: Round) -> impl Iterator<Item = &Proposal> {
        self.rounds.get(&round).into_iter().flat_map(|tally| tally.proposals.iter().flatten())
    }

    /// Every proposed block, the latest first.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        let proposals = self.rounds.values().rev().flat_map(|t| t.proposals.iter().flatten());
        proposals.map(|proposal| &proposal.block)
    }
}
