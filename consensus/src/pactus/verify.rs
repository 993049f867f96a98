//! What makes a message valid, and which messages are not worth checking.

use suprabft_chain::{
    BlockDigest, Choice, Header, Invalid, Round, Statement, Verifier, ensure,
    pactus::BlockCertificate,
};

use super::{
    certificates::{RoundOutcome, StepCertificate},
    justification::Justification,
    message::{Message, Proposal},
    vote::{Signed, Slot, Vote},
};
use crate::rounds::WINDOW;

pub fn verify(message: &Message, verifier: &Verifier) -> Result<(), Invalid> {
    // Old certificates could commit what a recovery has given up.
    ensure(!verifier.epoch().is_past(), Invalid::Epoch)?;
    ensure(message.slot().epoch == verifier.epoch().number, Invalid::Epoch)?;
    match message {
        Message::Proposal(proposal) => verify_proposal(proposal, verifier),
        Message::Vote(vote) => verify_vote(vote, verifier),
        Message::NextStep(certificate) => verify_step(certificate, verifier),
        Message::NextRound(outcome) => verify_outcome(outcome, verifier),
    }
}

/// No signature covers the outcome. But only the right one passes, so whoever relays a proposal
/// cannot spoil it.
fn verify_proposal(proposal: &Proposal, verifier: &Verifier) -> Result<(), Invalid> {
    let Proposal { block, outcome, signature } = proposal;
    let (header, slot) = (&block.header, outcome.next_slot());
    verify_header(header, slot, verifier)?;
    ensure(header.is_child_of(&outcome.commit.header), Invalid::BrokenRun)?;
    let statement = Statement::Ballot(slot.ballot(Choice::Proposal(block.digest())));
    verifier.signed_by_index(header.proposer, statement, signature)?;
    verifier.block(block)?;
    verify_outcome(outcome, verifier)
}

fn verify_vote(vote: &Vote, verifier: &Verifier) -> Result<(), Invalid> {
    let Vote { slot, cast, by: (index, signature) } = vote;
    if let Some(header) = cast.header() {
        verify_header(header, *slot, verifier)?;
    }
    ensure(Justification(&verifier.epoch().committee).holds_for(cast), Invalid::Unjustified)?;
    verifier.signed_by_index(*index, Statement::Ballot(vote.ballot()), signature)?;
    verify_signatures(*slot, cast.attached(), verifier)
}

pub fn verify_step(certificate: &StepCertificate, verifier: &Verifier) -> Result<(), Invalid> {
    verify_header(&certificate.keep.keep.header, certificate.slot, verifier)?;
    let justification = Justification(&verifier.epoch().committee);
    ensure(justification.ends_step(certificate), Invalid::Unjustified)?;
    verify_signatures(certificate.slot, certificate.signatures(), verifier)
}

pub fn verify_outcome(outcome: &RoundOutcome, verifier: &Verifier) -> Result<(), Invalid> {
    let RoundOutcome { commit, change } = outcome;
    if *commit != BlockCertificate::of_root(verifier.epoch()) {
        ensure(commit.support.commits(), Invalid::NotCommitted)?; // P7
        commit.verify(verifier)?;
    }
    let Some(change) = change else { return Ok(()) };
    let slot = Slot { round: change.round, ..outcome.next_slot() };
    let ballot = slot.ballot(Choice::MainVoteChange(change.step)); // P8
    verifier.signed_by_quorum(Statement::Ballot(ballot), &change.signatures)
}

fn verify_header(header: &Header, slot: Slot, verifier: &Verifier) -> Result<(), Invalid> {
    verifier.header(header)?;
    ensure(Slot::of(header) == slot, Invalid::Header)
}

fn verify_signatures(slot: Slot, all: Vec<Signed>, verifier: &Verifier) -> Result<(), Invalid> {
    for (choice, signatures) in all {
        verifier.signed_by_each(Statement::Ballot(slot.ballot(choice)), signatures)?;
    }
    Ok(())
}

/// How far a replica has got.
#[derive(Clone, Copy)]
pub struct Frontier {
    round: Round,
    committed: BlockDigest,
}

impl Frontier {
    pub fn after(outcome: &RoundOutcome) -> Self {
        Self { round: outcome.next_slot().round, committed: outcome.commit.header.digest() }
    }

    /// Whether the replica is past needing `message`. It is never past a recent vote against the
    /// last block, since that may be evidence; or past a proposal, whose block it may lack.
    pub fn is_past(&self, message: &Message) -> bool {
        let round = message.slot().round;
        match message {
            Message::Proposal(_) => false,
            Message::Vote(Vote { cast, .. }) => {
                cast.header().is_some_and(|header| header.digest() == self.committed)
                    || round.plus(WINDOW) < self.round
            }
            Message::NextStep(_) => round < self.round,
            Message::NextRound(_) => round <= self.round,
        }
    }
}
