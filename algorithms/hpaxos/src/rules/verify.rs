//! What each message must pass, whatever the state of its receiver.

use super::{
    choice::choose,
    message::{Candidate, Certificate, Promise, Proposal, Signed, Vote},
};
use crate::{
    ids::{AcceptorId, LearnerId, Stage},
    scope::{Scope, Statement},
};

/// The error says why not.
pub type Verdict = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// It comes after the checks that bound a statement's size, since the scheme remembers good ones.
fn check_signed(scope: Scope, signed: &Signed<impl Statement>) -> Verdict {
    let is_signed = scope.is_by_acceptor(signed.signer, &signed.statement, &signed.signature);
    require(is_signed, "a signature is wrong")
}

fn check_quorum(scope: Scope, learner: LearnerId, signers: Vec<AcceptorId>) -> Verdict {
    let are_known = signers.iter().all(|signer| scope.trust.all_acceptors().contains(*signer));
    require(are_known && signers.is_sorted_by(|a, b| a < b), "a signer is unknown or repeated")?;
    let is_quorum = scope.trust.is_quorum(learner, signers.into_iter().collect());
    require(is_quorum, "its signers are not a quorum of its learner")
}

fn check_stage(scope: Scope, learner: LearnerId, stage: Stage) -> Verdict {
    require(scope.trust.has_stage(learner, stage), "there is no such learner or stage")
}

pub fn check_candidate(scope: Scope, candidate: &Signed<Candidate>) -> Verdict {
    candidate.statement.0.check(scope)?;
    check_signed(scope, candidate)
}

pub fn check_vote(scope: Scope, vote: &Signed<Vote>) -> Verdict {
    check_stage(scope, vote.statement.learner, vote.statement.stage)?;
    check_signed(scope, vote)
}

fn check_certificate(scope: Scope, certificate: &Certificate) -> Verdict {
    let Certificate { vote, value, signatures } = certificate;
    check_stage(scope, vote.learner, vote.stage)?;
    require(value.digest() == vote.value, "its votes are for another value")?;
    check_quorum(scope, vote.learner, signatures.iter().map(|(signer, _)| *signer).collect())?;
    for (signer, signature) in signatures {
        let is_signed = scope.is_by_acceptor(*signer, vote, signature);
        require(is_signed, "a signature is wrong, or is for another trust file")?;
    }
    value.check(scope)
}

/// R6
pub fn check_proof(scope: Scope, proof: &Certificate) -> Verdict {
    check_certificate(scope, proof)?;
    let is_last = proof.vote.stage == scope.trust.last_stage(proof.vote.learner);
    require(is_last, "it shows a lock, and not a decision")
}

/// R1
fn check_promise(scope: Scope, promise: &Signed<Promise>) -> Verdict {
    let Promise { ballot, locks } = &promise.statement;
    for lock in locks {
        check_stage(scope, lock.learner, lock.stage)?;
        require(lock.stage < scope.trust.last_stage(lock.learner), "it lists a decision")?;
        require(lock.ballot < *ballot, "a lock is not from an earlier ballot")?;
    }
    let are_distinct = locks.is_sorted_by(|a, b| (a.learner, a.stage) < (b.learner, b.stage));
    require(are_distinct, "a lock is repeated")?;
    check_signed(scope, promise)
}

/// R3. Otherwise a liar could list a lock that R2 settles on, and that the leader cannot show.
pub fn check_promise_for_leader(
    scope: Scope,
    promise: &Signed<Promise>,
    certificates: &[Certificate],
) -> Verdict {
    check_promise(scope, promise)?;
    let certified = certificates.iter().map(|certificate| &certificate.vote);
    require(certified.eq(&promise.statement.locks), "its certificates are not those of its locks")?;
    certificates.iter().try_for_each(|certificate| check_certificate(scope, certificate))
}

/// R4
pub fn check_proposal(scope: Scope, proposal: &Signed<Proposal>) -> Verdict {
    let Proposal { ballot, learner, value, promises, certificate } = &proposal.statement;
    require(proposal.signer == scope.trust.leader(*ballot), "it is not from the leader")?;
    check_stage(scope, *learner, Stage::ECHO)?;
    value.check(scope)?;

    check_quorum(scope, *learner, promises.iter().map(|promise| promise.signer).collect())?;
    for promise in promises {
        require(promise.statement.ballot == *ballot, "a promise is for another ballot")?;
        check_promise(scope, promise)?;
    }
    if let Some(certificate) = certificate {
        check_certificate(scope, certificate)?;
    }
    let promises: Vec<_> = promises.iter().map(|promise| &promise.statement).collect();
    let certified = certificate.as_ref().map(|certificate| &certificate.vote);
    let is_allowed = choose(scope.trust, *learner, &promises).admits(value.digest(), certified);
    require(is_allowed, "its promises do not allow its value")?;
    check_signed(scope, proposal)
}
