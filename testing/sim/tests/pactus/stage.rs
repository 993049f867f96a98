//! One round of the model: its rival blocks, and all that the faulty validator can offer in it.

use std::sync::Arc;

use suprabft_chain::{
    BLOCK_VERSION, Block, BlockDigest, Choice, Committee, EpochMark, Genesis, Header, HeaderFields,
    Parameters, PayloadDigest, Protocol, Statement, Step, Validator, ValidatorIndex, Verifier,
    Weight,
};
use suprabft_consensus::pactus::{self, Cast, Message, RoundOutcome, Slot, StepCertificate};
use suprabft_crypto::Signer;
use suprabft_sim::{Arsenal, keys};

/// The last validator is the faulty one.
pub struct Validators {
    pub verifier: Verifier,
    pub signers: Vec<Arc<dyn Signer>>,
}

impl Validators {
    pub fn new(weights: &[u64]) -> Self {
        let (scheme, signers) = keys(weights.len(), false);
        let mut validators = Vec::new();
        for (at, (signer, weight)) in signers.iter().zip(weights).enumerate() {
            let (name, key) = (at.to_string(), signer.public());
            validators.push(Validator { name, key, weight: Weight(*weight) });
        }
        let committee = Arc::new(Committee::new(validators).unwrap());
        let genesis = Genesis::new("model".into(), committee, Parameters::default());
        let epoch = Genesis { protocol: Protocol::Pactus, ..genesis }.first_epoch();
        Self { verifier: Verifier::new(epoch, scheme), signers }
    }

    pub fn faulty(&self) -> ValidatorIndex {
        ValidatorIndex(self.signers.len() as u16 - 1)
    }

    fn block(&self, parent: &Header, slot: Slot, delay: u64) -> Block {
        let header = Header::new(HeaderFields {
            version: BLOCK_VERSION,
            epoch: slot.epoch,
            round: slot.round,
            height: slot.height,
            parent: parent.digest(),
            proposer: self.verifier.epoch().committee.leader(slot.round),
            time: parent.time.plus(delay),
            payload: PayloadDigest::of(&[]),
            mark: EpochMark::Open,
        });
        Block { header, batches: Vec::new(), change: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    Commit(BlockDigest, Option<Step>),
    Change(Step),
}

impl Ending {
    /// `None` for a change.
    pub fn block(self) -> Option<BlockDigest> {
        match self {
            Self::Commit(block, _) => Some(block),
            Self::Change(_) => None,
        }
    }
}

/// All that passes the real checks. Honest validators could make no more of the same signatures.
#[derive(Default)]
pub struct Offers {
    pub casts: Vec<Cast>,
    pub steps: Vec<StepCertificate>,
    pub endings: Vec<(Ending, RoundOutcome)>,
}

pub struct Stage {
    pub outcome: RoundOutcome,
    pub last_step: Step,
    /// Whoever leads, it proposes both.
    pub blocks: [Block; 2],
    /// Every vote of the round.
    pub choices: Vec<Choice>,
    /// Precommits for the wrong round, height or parent.
    strays: Vec<Cast>,
}

impl Stage {
    pub fn new(validators: &Validators, outcome: RoundOutcome, steps: u64) -> Self {
        let (slot, parent) = (outcome.next_slot(), &outcome.commit.header);
        let blocks = [1, 2].map(|delay| validators.block(parent, slot, delay));
        let digests = blocks.each_ref().map(Block::digest);
        let mut choices = [digests.map(Choice::Precommit), digests.map(Choice::Back)].concat();
        for step in (0..steps).map(Step) {
            choices.extend(digests.map(|block| Choice::Keep(step, block)));
            choices.push(Choice::PreVoteChange(step));
            choices.extend([Choice::MainVoteChange(step), Choice::Abstain(step)]);
        }
        let strays = [
            validators.block(parent, Slot { round: slot.round.minus(1), ..slot }, 1),
            validators.block(parent, Slot { round: slot.round.next(), ..slot }, 1),
            validators.block(parent, Slot { height: slot.height.next(), ..slot }, 1),
            validators.block(&blocks[0].header, slot, 1),
        ];
        let strays = strays.map(|block| Cast::Precommit(block.header)).to_vec();
        Self { outcome, last_step: Step(steps - 1), blocks, choices, strays }
    }

    /// `signed` is what the honest have.
    pub fn offers(&self, validators: &Validators, signed: &[(ValidatorIndex, Choice)]) -> Offers {
        let arsenal = self.arsenal(validators, signed);
        let mut forgeries = Vec::new();
        for forgery in self.choices.iter().flat_map(|choice| arsenal.helped_by(*choice)) {
            if !forgeries.contains(&forgery) {
                forgeries.push(forgery);
            }
        }
        let mut offers = Offers { casts: self.strays.clone(), ..Offers::default() };
        for message in forgeries.into_iter().filter_map(|forgery| arsenal.forge(forgery)) {
            if pactus::verify(&message, &validators.verifier).is_ok() {
                self.offer(message, &mut offers);
            }
        }
        offers
    }

    fn arsenal(&self, validators: &Validators, signed: &[(ValidatorIndex, Choice)]) -> Arsenal {
        let epoch = validators.verifier.epoch();
        let signer = |index: ValidatorIndex| &validators.signers[usize::from(index.0)];
        let faulty = signer(validators.faulty()).clone();
        let mut arsenal = Arsenal::new(faulty, (**epoch).clone(), self.outcome.clone());
        for block in &self.blocks {
            arsenal.add_block(block);
        }
        for &(index, choice) in signed {
            let bytes = epoch.signed_bytes(Statement::Ballot(arsenal.slot().ballot(choice)));
            arsenal.add_signature(choice, (index, signer(index).sign(&bytes)));
        }
        arsenal
    }

    fn offer(&self, message: Message, offers: &mut Offers) {
        match message {
            Message::Vote(vote) if vote.cast.choice().step() <= self.last_step => {
                offers.casts.push(vote.cast);
            }
            Message::NextStep(certificate) if certificate.step() < self.last_step => {
                offers.steps.push(certificate);
            }
            Message::NextRound(outcome) => {
                let block = outcome.commit.header.digest();
                let ending = match (&outcome.change, outcome.commit.ballot().choice) {
                    (Some(change), _) => Ending::Change(change.step),
                    (None, Choice::Keep(step, _)) => Ending::Commit(block, Some(step)),
                    (None, _) => Ending::Commit(block, None),
                };
                offers.endings.push((ending, outcome));
            }
            _ => {}
        }
    }
}
