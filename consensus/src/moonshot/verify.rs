//! What makes a message valid, and which messages are not worth checking.

use suprabft_chain::{BlockDigest, Header, Invalid, Round, Statement, Verifier, ensure};

use super::{
    message::{Justification, Message, Prepare, Proposal, Tc, Timeout},
    safety::VotingState,
};
use crate::rounds::WINDOW;

pub fn verify(message: &Message, verifier: &Verifier) -> Result<(), Invalid> {
    // Old certificates could commit what a recovery has given up.
    ensure(!verifier.epoch().is_past(), Invalid::Epoch)?;
    match message {
        Message::Proposal(proposal) => verify_proposal(proposal, verifier),
        Message::Prepare(prepare) => verify_prepare(prepare, verifier),
        Message::Timeout(timeout) => verify_timeout(timeout, verifier),
        Message::Qc(qc) => qc.verify(verifier),
        Message::Tc(tc) => verify_tc(tc, verifier),
        Message::Lacking(epoch, _) => ensure(*epoch == verifier.epoch().number, Invalid::Epoch),
    }
}

fn verify_proposal(proposal: &Proposal, verifier: &Verifier) -> Result<(), Invalid> {
    let Proposal { block, justification, signature } = proposal;
    verifier.header(&block.header)?;
    let statement = Statement::Proposal(justification.kind(), block.digest());
    verifier.signed_by_index(block.header.proposer, statement, signature)?;
    verifier.block(block)?;
    match justification {
        Justification::Optimistic => Ok(()),
        Justification::Normal(qc) => qc.verify(verifier),
        Justification::Fallback(tc) => verify_tc(tc, verifier),
    }
}

fn verify_prepare(prepare: &Prepare, verifier: &Verifier) -> Result<(), Invalid> {
    let Prepare { kind, header, signer, signature } = prepare;
    verifier.header(header)?;
    verifier.signed_by_index(*signer, Statement::Prepare(*kind, header.digest()), signature)
}

fn verify_timeout(timeout: &Timeout, verifier: &Verifier) -> Result<(), Invalid> {
    let Timeout { round, lock, signer, signature } = timeout;
    lock.verify(verifier)?;
    ensure(lock.round() < *round, Invalid::Lock)?;
    let statement = Statement::Timeout { round: *round, lock: lock.round() };
    verifier.signed_by_index(*signer, statement, signature)
}

fn verify_tc(tc: &Tc, verifier: &Verifier) -> Result<(), Invalid> {
    tc.qc.verify(verifier)?;
    ensure(tc.qc.round() >= tc.highest_lock_round(), Invalid::Lock)?;
    verifier.quorum(tc.votes.iter().map(|vote| vote.signer))?;
    for vote in tc.votes.iter() {
        let statement = Statement::Timeout { round: tc.round, lock: vote.lock_round };
        verifier.signed_by_index(vote.signer, statement, &vote.signature)?;
    }
    Ok(())
}

/// The latest blocks that a replica needs no more votes for.
#[derive(Clone, Copy)]
pub struct Frontier {
    lock_round: Round,
    locked: BlockDigest,
    committed: BlockDigest,
}

impl Frontier {
    pub fn new(state: &VotingState, tip: &Header) -> Self {
        Self { lock_round: state.lock.round(), locked: state.lock.block(), committed: tip.digest() }
    }

    /// Whether the replica is past needing `message`. It is never past a recent vote for a rival
    /// block, since that may be evidence.
    pub fn is_past(&self, message: &Message) -> bool {
        let header = match message {
            Message::Prepare(prepare) => &prepare.header,
            Message::Qc(qc) => &qc.header,
            _ => return false,
        };
        header.digest() == self.locked
            || header.digest() == self.committed
            || header.round.plus(WINDOW) < self.lock_round
    }
}
