//! All that one faulty validator can make of the signatures that it has heard in a round.
//!
//! It checks nothing, so what it makes may have too few signatures. The traitors draw on it, and so
//! does the model checker.

use std::{collections::BTreeMap, sync::Arc};

use suprabft_chain::{
    Block, BlockDigest, Choice, EpochInfo, Header, Signatures, Step, ValidatorIndex,
    pactus::{BlockCertificate, Support},
};
use suprabft_consensus::pactus::{
    Cast, ChangeCertificate, Keep, Message, RoundOutcome, SignedKeep, Slot, StepCertificate,
};
use suprabft_crypto::{Signature, Signer};

use super::forger::Forger;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forgery {
    /// A proposal too.
    Vote(Choice),
    /// The certificate that ends this step.
    NextStep(Step),
    Commit(Support, BlockDigest),
    Change(Step),
    /// These two pass off the signatures of one vote as another's.
    KeepOnPrecommits(BlockDigest),
    ChangeOnPreVotes(Step),
}

pub struct Arsenal {
    forger: Forger,
    epoch: EpochInfo,
    /// Of the round before.
    outcome: RoundOutcome,
    /// In the order in which they became known.
    headers: Vec<Header>,
    /// Those of them that it could propose.
    blocks: Vec<Block>,
    heard: BTreeMap<Choice, BTreeMap<ValidatorIndex, Signature>>,
}

impl Arsenal {
    pub fn new(signer: Arc<dyn Signer>, epoch: EpochInfo, outcome: RoundOutcome) -> Self {
        let (headers, blocks, heard) = Default::default();
        Self { forger: Forger { signer }, epoch, outcome, headers, blocks, heard }
    }

    pub fn slot(&self) -> Slot {
        self.outcome.next_slot()
    }

    pub fn is_of(&self, epoch: &EpochInfo) -> bool {
        (self.epoch.genesis, self.epoch.number) == (epoch.genesis, epoch.number)
    }

    pub fn headers(&self) -> &[Header] {
        &self.headers
    }

    pub fn add_block(&mut self, block: &Block) {
        self.add_header(&block.header);
        if !self.blocks.contains(block) {
            self.blocks.push(block.clone());
        }
    }

    pub fn add_header(&mut self, header: &Header) {
        if !self.headers.contains(header) {
            self.headers.push(header.clone());
        }
    }

    pub fn add_signature(
        &mut self,
        choice: Choice,
        (index, signature): (ValidatorIndex, Signature),
    ) {
        self.heard.entry(choice).or_default().insert(index, signature);
    }

    /// What a further signature for `choice` could make valid.
    pub fn helped_by(&self, choice: Choice) -> Vec<Forgery> {
        let first = Step::FIRST;
        match choice {
            Choice::Proposal(block) | Choice::Precommit(block) => vec![
                Forgery::Vote(Choice::Precommit(block)),
                Forgery::Vote(Choice::PreVoteChange(first)),
                Forgery::Vote(Choice::Back(block)),
                Forgery::Commit(Support::Unanimous, block),
                Forgery::Commit(Support::Precommits, block),
                Forgery::KeepOnPrecommits(block),
            ],
            Choice::Back(block) => vec![
                Forgery::Vote(Choice::Keep(first, block)),
                Forgery::Vote(Choice::Abstain(first)),
                Forgery::Commit(Support::Backs, block),
            ],
            Choice::Keep(step, block) => vec![Forgery::Commit(Support::Keeps(step), block)],
            Choice::PreVoteChange(step) => vec![
                Forgery::Vote(Choice::MainVoteChange(step)),
                Forgery::Vote(Choice::PreVoteChange(step.next())),
                Forgery::ChangeOnPreVotes(step),
            ],
            Choice::MainVoteChange(step) => vec![Forgery::NextStep(step), Forgery::Change(step)],
            Choice::Abstain(step) => {
                let mut helped = vec![Forgery::NextStep(step)];
                for header in &self.headers {
                    helped.push(Forgery::Vote(Choice::Keep(step.next(), header.digest())));
                }
                helped.push(Forgery::Vote(Choice::Abstain(step.next())));
                helped
            }
        }
    }

    /// `None` if it is no validator, or does not know the block.
    pub fn forge(&self, forgery: Forgery) -> Option<Message> {
        match forgery {
            Forgery::Vote(choice) => self.forge_vote(choice),
            Forgery::NextStep(step) => self.step_certificate(step).map(Message::NextStep),
            Forgery::Commit(support, block) => {
                let signatures = self.signatures(support.choice(block));
                let commit = BlockCertificate::new(support, self.header(block)?, signatures);
                Some(Message::NextRound(RoundOutcome::of_commit(commit)))
            }
            Forgery::Change(step) => Some(self.change(step, Choice::MainVoteChange(step))),
            Forgery::ChangeOnPreVotes(step) => Some(self.change(step, Choice::PreVoteChange(step))),
            Forgery::KeepOnPrecommits(block) => {
                let backs = self.signatures(Choice::Precommit(block));
                let keep = Keep { backs, ..self.keep(Step::FIRST, block)? };
                self.forger.vote(&self.epoch, self.slot(), Cast::Keep(keep))
            }
        }
    }

    fn forge_vote(&self, choice: Choice) -> Option<Message> {
        let cast = match choice {
            Choice::Proposal(digest) => {
                let block = self.blocks.iter().find(|block| block.digest() == digest)?;
                return self.forger.propose(&self.epoch, block.clone(), &self.outcome);
            }
            Choice::Precommit(block) => Cast::Precommit(self.header(block)?),
            Choice::Back(block) => {
                Cast::Back(self.header(block)?, self.signatures(Choice::Precommit(block)))
            }
            Choice::Keep(step, block) => Cast::Keep(self.keep(step, block)?),
            Choice::PreVoteChange(step) => {
                Cast::PreVoteChange(step, self.signatures_before(step, Choice::PreVoteChange))
            }
            Choice::MainVoteChange(step) => {
                Cast::MainVoteChange(step, self.signatures(Choice::PreVoteChange(step)))
            }
            Choice::Abstain(step) => Cast::Abstain(self.signed_keep(step)?),
        };
        self.forger.vote(&self.epoch, self.slot(), cast)
    }

    fn keep(&self, step: Step, block: BlockDigest) -> Option<Keep> {
        Some(Keep {
            step,
            header: self.header(block)?,
            backs: self.signatures(Choice::Back(block)),
            abstains: self.signatures_before(step, Choice::Abstain),
        })
    }

    /// Its own, for the block with most Backs.
    fn signed_keep(&self, step: Step) -> Option<SignedKeep> {
        let backers = |header: &&Header| {
            let backs = self.signatures(Choice::Back(header.digest()));
            self.epoch.committee.weigh(backs.iter().map(|(index, _)| *index))
        };
        let block = self.headers.iter().max_by_key(backers)?.digest();
        let by = self.forger.sign(&self.epoch, self.slot(), Choice::Keep(step, block))?;
        Some(SignedKeep { keep: self.keep(step, block)?, by })
    }

    /// Its own main-vote in it is an Abstain, so that the step does not end the round.
    fn step_certificate(&self, step: Step) -> Option<StepCertificate> {
        let changes = self.heard_signatures(Choice::MainVoteChange(step));
        let mut pre_votes = Signatures::default();
        if !changes.is_empty() {
            pre_votes = self.signatures(Choice::PreVoteChange(step));
        }
        Some(StepCertificate {
            slot: self.slot(),
            abstains: self.signatures(Choice::Abstain(step)),
            keep: self.signed_keep(step)?,
            changes: Arc::new(changes.into_iter().collect()),
            pre_votes,
        })
    }

    fn change(&self, step: Step, signed: Choice) -> Message {
        let signatures = self.signatures(signed);
        let change = Some(ChangeCertificate { round: self.slot().round, step, signatures });
        Message::NextRound(RoundOutcome { commit: self.outcome.commit.clone(), change })
    }

    fn header(&self, block: BlockDigest) -> Option<Header> {
        self.headers.iter().find(|header| header.digest() == block).cloned()
    }

    fn heard_signatures(&self, choice: Choice) -> BTreeMap<ValidatorIndex, Signature> {
        self.heard.get(&choice).cloned().unwrap_or_default()
    }

    /// Those that it has heard, and its own.
    fn signatures(&self, choice: Choice) -> Signatures {
        let mut signatures = self.heard_signatures(choice);
        signatures.extend(self.forger.sign(&self.epoch, self.slot(), choice));
        Arc::new(signatures.into_iter().collect())
    }

    fn signatures_before(&self, step: Step, choice: fn(Step) -> Choice) -> Signatures {
        if step == Step::FIRST {
            return Signatures::default();
        }
        self.signatures(choice(step.minus(1)))
    }
}
