//! The signatures of one slot, and the certificates that they add up to.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use suprabft_chain::{
    Block, BlockDigest, Choice, Committee, Header, Signatures, Step, ValidatorIndex, Weight,
    pactus::{BlockCertificate, Support},
};
use suprabft_crypto::Signature;

use super::{
    certificates::{ChangeCertificate, StepCertificate},
    vote::{Keep, SignedKeep, Slot},
};

#[derive(Default)]
struct Count {
    weight: Weight,
    signatures: BTreeMap<ValidatorIndex, Signature>,
}

/// It grows with the steps, and only honest validators can add one, after a step timeout.
pub struct Heard {
    committee: Arc<Committee>,
    slot: Slot,
    pub proposal: Option<Block>,
    headers: BTreeMap<BlockDigest, Header>,
    counts: BTreeMap<Choice, Count>,
    /// The first justified Keep pre-vote of each step.
    keeps: BTreeMap<Step, SignedKeep>,
}

impl Heard {
    pub fn new(committee: Arc<Committee>, slot: Slot) -> Self {
        Self {
            committee,
            slot,
            proposal: None,
            headers: BTreeMap::new(),
            counts: BTreeMap::new(),
            keeps: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, choice: Choice, index: ValidatorIndex, signature: Signature) {
        let count = self.counts.entry(choice).or_default();
        if count.signatures.insert(index, signature).is_none() {
            count.weight = count.weight.plus(self.committee.weigh([index]).0);
        }
    }

    pub fn add_header(&mut self, header: &Header) {
        self.headers.entry(header.digest()).or_insert_with(|| header.clone());
    }

    pub fn add_keep(&mut self, signed: &SignedKeep) {
        self.add_header(&signed.keep.header);
        self.keeps.entry(signed.keep.step).or_insert_with(|| signed.clone());
    }

    pub fn weight(&self, choice: Choice) -> Weight {
        self.counts.get(&choice).map_or(Weight(0), |count| count.weight)
    }

    /// Each signer with each of its choices.
    pub fn choices(&self) -> impl Iterator<Item = (ValidatorIndex, Choice)> {
        self.counts
            .iter()
            .flat_map(|(choice, count)| count.signatures.keys().map(move |index| (*index, *choice)))
    }

    /// Those who have made any choice that `is_wanted`.
    pub fn signers(&self, is_wanted: impl Fn(Choice) -> bool) -> BTreeSet<ValidatorIndex> {
        self.choices().filter(|(_, choice)| is_wanted(*choice)).map(|(index, _)| index).collect()
    }

    pub fn signatures(&self, choice: Choice) -> Signatures {
        let signatures = self.counts.get(&choice).into_iter().flat_map(|count| &count.signatures);
        Arc::new(signatures.map(|(index, signature)| (*index, *signature)).collect())
    }

    pub fn quorum_for(&self, choice: Choice) -> Option<Signatures> {
        (self.weight(choice) >= self.committee.quorum()).then(|| self.signatures(choice))
    }

    /// Of the blocks that have such support, the one with most.
    pub fn supported(&self, support: Support) -> Option<&Header> {
        let weigh = |header: &&Header| self.weight(support.choice(header.digest()));
        let best = self.headers.values().max_by_key(weigh)?;
        (weigh(&best) >= support.needed(&self.committee)).then_some(best)
    }

    pub fn keep_in(&self, step: Step) -> Option<&SignedKeep> {
        self.keeps.get(&step)
    }

    /// P4.1 and P6: the Keep pre-vote that can be justified in `step`.
    pub fn justified_keep(&self, step: Step) -> Option<Keep> {
        let header = self.supported(Support::Backs)?.clone();
        let abstains = self.quorum_before(step, Choice::Abstain)?;
        Some(Keep { step, backs: self.signatures(Choice::Back(header.digest())), header, abstains })
    }

    /// P6: a quorum from the step before. The first step needs none.
    pub fn quorum_before(&self, step: Step, choice: fn(Step) -> Choice) -> Option<Signatures> {
        if step == Step::FIRST {
            return Some(Signatures::default());
        }
        self.quorum_for(choice(step.minus(1)))
    }

    /// P6: the certificate of the latest step, from `lowest` on, that has one.
    pub fn step_certificate(&self, lowest: Step) -> Option<StepCertificate> {
        self.keeps.range(lowest..).rev().find_map(|(_, keep)| self.end_of_step(keep))
    }

    fn end_of_step(&self, keep: &SignedKeep) -> Option<StepCertificate> {
        let step = keep.keep.step;
        if self.weight(Choice::Abstain(step)) == Weight(0) {
            return None;
        }
        let (changes, pre_votes) = match self.quorum_for(Choice::PreVoteChange(step)) {
            Some(pre_votes) if self.weight(Choice::MainVoteChange(step)) > Weight(0) => {
                (self.signatures(Choice::MainVoteChange(step)), pre_votes)
            }
            _ => Default::default(),
        };
        let abstains = self.signatures(Choice::Abstain(step));
        let voters: BTreeSet<_> =
            abstains.iter().chain(&*changes).map(|(index, _)| *index).collect();
        if self.committee.weigh(voters) < self.committee.quorum() {
            return None;
        }
        Some(StepCertificate { slot: self.slot, abstains, keep: keep.clone(), changes, pre_votes })
    }

    /// P7.
    pub fn commit_certificate(&self) -> Option<BlockCertificate> {
        let by_keeps = self.keeps.keys().copied().map(Support::Keeps);
        [Support::Unanimous].into_iter().chain(by_keeps).find_map(|support| {
            let header = self.supported(support)?.clone();
            let signatures = self.signatures(support.choice(header.digest()));
            Some(BlockCertificate::new(support, header, signatures))
        })
    }

    /// P8.
    pub fn change_certificate(&self) -> Option<ChangeCertificate> {
        self.counts.keys().find_map(|choice| {
            let Choice::MainVoteChange(step) = *choice else { return None };
            let signatures = self.quorum_for(*choice)?;
            Some(ChangeCertificate { round: self.slot.round, step, signatures })
        })
    }
}
