//! The proposals and votes of the rounds near the current one, and which contradict each other.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use suprabft_chain::{
    Act, Block, Choice, Committee, Height, Round, Step, ValidatorIndex,
    pactus::{Evidence, Exhibit},
};
use suprabft_crypto::Signature;

use super::{
    certificates::{RoundOutcome, StepCertificate},
    heard::Heard,
    message::Proposal,
    vote::{Cast, Signed, SignedKeep, Slot, Vote},
};
use crate::rounds::WINDOW;

pub struct Tally {
    committee: Arc<Committee>,
    current: Slot,
    /// A round has one height, but which is not known until the round is entered.
    slots: BTreeMap<(Round, Height), Heard>,
    /// What each validator has signed first on each occasion. Anything else counts only inside a
    /// justification, which needs someone honest. That bounds a round's size.
    first: BTreeMap<(Round, ValidatorIndex, Act, Step), Exhibit>,
    /// Each is accused of each act once in an epoch, so that an offender cannot fill the disk.
    equivocators: BTreeSet<(ValidatorIndex, Act)>,
    evidence: Vec<Evidence>,
}

impl Tally {
    pub fn new(committee: Arc<Committee>, current: Slot) -> Self {
        let mut tally = Self {
            committee,
            current,
            slots: BTreeMap::new(),
            first: BTreeMap::new(),
            equivocators: BTreeSet::new(),
            evidence: Vec::new(),
        };
        tally.enter(current);
        tally
    }

    pub fn enter(&mut self, current: Slot) {
        self.current = current;
        let lowest = current.round.minus(WINDOW);
        self.slots = self.slots.split_off(&(lowest, Height(0)));
        self.first = self.first.split_off(&(lowest, ValidatorIndex(0), Act::Proposal, Step::FIRST));
        self.heard_mut(current);
    }

    /// Of the current slot.
    pub fn heard(&self) -> &Heard {
        self.heard_in(self.current).expect("it was made when the slot was entered")
    }

    pub fn heard_in(&self, slot: Slot) -> Option<&Heard> {
        self.slots.get(&(slot.round, slot.height))
    }

    /// What `index` has pre-voted in this `step` of the current round.
    pub fn pre_vote_of(&self, index: ValidatorIndex, step: Step) -> Option<Choice> {
        let exhibit = self.first.get(&(self.current.round, index, Act::PreVote, step))?;
        Some(exhibit.ballot.choice)
    }

    /// Returns whether the proposal is new.
    pub fn add_proposal(&mut self, Proposal { block, signature, .. }: Proposal) -> bool {
        let slot = Slot::of(&block.header);
        let choice = Choice::Proposal(block.digest());
        if !self.is_near(slot) || !self.witness(slot, choice, (block.header.proposer, signature)) {
            return false;
        }
        self.heard_mut(slot).proposal.replace(block).is_none()
    }

    pub fn add_vote(&mut self, Vote { slot, cast, by }: &Vote) {
        if !self.is_near(*slot) {
            return;
        }
        let attached = cast.attached();
        let is_first = self.witness(*slot, cast.choice(), *by);
        let is_bare = attached.iter().all(|(_, signatures)| signatures.is_empty());
        if (!is_first && is_bare) || self.is_unreachable(*slot) {
            return;
        }
        self.add_attached(*slot, attached);
        let heard = self.heard_mut(*slot);
        if is_first {
            heard.add(cast.choice(), by.0, by.1);
        }
        match cast {
            Cast::Precommit(header) | Cast::Back(header, _) => heard.add_header(header),
            Cast::Keep(keep) => heard.add_keep(&SignedKeep { keep: keep.clone(), by: *by }),
            Cast::Abstain(signed) => heard.add_keep(signed),
            Cast::PreVoteChange(..) | Cast::MainVoteChange(..) => {}
        }
    }

    pub fn add_step_certificate(&mut self, certificate: &StepCertificate) {
        if self.is_near(certificate.slot) {
            self.add_attached(certificate.slot, certificate.signatures());
            self.heard_mut(certificate.slot).add_keep(&certificate.keep);
        }
    }

    /// P7 and P8: an outcome of the round that `previous` began, or of a later one.
    pub fn outcome_after(&self, previous: &RoundOutcome) -> Option<RoundOutcome> {
        let Slot { height: ours, round, .. } = previous.next_slot();
        for ((_, height), heard) in self.slots.range((round, ours)..) {
            if let Some(commit) = heard.commit_certificate() {
                return Some(RoundOutcome::of_commit(commit));
            }
            if *height == ours
                && let Some(change) = heard.change_certificate()
            {
                return Some(RoundOutcome {
                    commit: previous.commit.clone(),
                    change: Some(change),
                });
            }
        }
        None
    }

    /// Every proposed block, the latest first.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.slots.values().rev().filter_map(|heard| heard.proposal.as_ref())
    }

    /// What has been found since the last call.
    pub fn take_evidence(&mut self) -> Vec<Evidence> {
        std::mem::take(&mut self.evidence)
    }

    fn is_near(&self, slot: Slot) -> bool {
        slot.round.0.abs_diff(self.current.round.0) <= WINDOW
    }

    /// Whether the rounds to come cannot lead to that height. Each slot ahead is looked at for every
    /// message, so liars must not be able to invent many.
    fn is_unreachable(&self, slot: Slot) -> bool {
        let Slot { height, round, .. } = self.current;
        slot.round >= round
            && !(height..=height.plus(slot.round.0 - round.0)).contains(&slot.height)
    }

    fn heard_mut(&mut self, slot: Slot) -> &mut Heard {
        let entry = self.slots.entry((slot.round, slot.height));
        entry.or_insert_with(|| Heard::new(self.committee.clone(), slot))
    }

    fn add_attached(&mut self, slot: Slot, attached: Vec<Signed>) {
        for (choice, signatures) in attached {
            for &(index, signature) in signatures {
                self.witness(slot, choice, (index, signature));
                self.heard_mut(slot).add(choice, index, signature);
            }
        }
    }

    /// P11. Returns whether this is what the signer said first, and accuses it if not.
    fn witness(&mut self, slot: Slot, choice: Choice, by: (ValidatorIndex, Signature)) -> bool {
        let (index, signature) = by;
        let new = Exhibit { ballot: slot.ballot(choice), signature };
        let occasion = (slot.round, index, choice.act(), choice.step());
        let first = *self.first.entry(occasion).or_insert(new);
        if !first.ballot.contradicts(new.ballot) {
            return true;
        }
        if self.equivocators.insert((index, choice.act()))
            && let Some(validator) = self.committee.get(index)
        {
            let offender = validator.key;
            self.evidence.push(Evidence { offender, epoch: slot.epoch, first, second: new });
        }
        false
    }
}
