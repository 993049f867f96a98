//! The messages of one ballot: at most one for each sender, type, learner and stage.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_crypto::Signature;

use super::{
    message::{Certificate, Promise, Proposal, Signed, Vote},
    verify::{check_promise_for_leader, check_proposal, check_vote},
};
use crate::{
    ids::{AcceptorId, LearnerId, Stage, ValueDigest},
    scope::Scope,
    value::Value,
};

pub type Promises = BTreeMap<AcceptorId, (Signed<Promise>, Vec<Certificate>)>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Slot {
    Promise,
    Proposal(LearnerId),
    Vote(LearnerId, Stage),
}

#[derive(Default)]
pub struct Heard {
    /// A message that fails its check uses up its slot too, so that a liar costs bounded work.
    used: BTreeSet<(AcceptorId, Slot)>,
    pub promises: Promises,
    /// Sound proposals, which R4 has yet to see.
    pub proposals: Vec<(LearnerId, Value)>,
    values: BTreeMap<ValueDigest, Value>,
    votes: BTreeMap<Vote, BTreeMap<AcceptorId, Signature>>,
    certified: BTreeSet<(LearnerId, Stage)>,
}

/// The signer of each message has been found to be its sender.
impl Heard {
    pub fn add_promise(&mut self, scope: Scope, promise: Signed<Promise>, locks: Vec<Certificate>) {
        if self.used.insert((promise.signer, Slot::Promise))
            && check_promise_for_leader(scope, &promise, &locks).is_ok()
        {
            self.promises.insert(promise.signer, (promise, locks));
        }
    }

    pub fn add_proposal(&mut self, scope: Scope, proposal: Signed<Proposal>) {
        let learner = proposal.statement.learner;
        if scope.trust.has_stage(learner, Stage::ECHO)
            && self.used.insert((proposal.signer, Slot::Proposal(learner)))
            && check_proposal(scope, &proposal).is_ok()
        {
            let value = proposal.statement.value;
            self.values.insert(value.digest(), value.clone());
            self.proposals.push((learner, value));
        }
    }

    pub fn add_vote(&mut self, scope: Scope, vote: Signed<Vote>) {
        let Vote { learner, stage, .. } = vote.statement;
        if scope.trust.has_stage(learner, stage)
            && !self.certified.contains(&(learner, stage))
            && self.used.insert((vote.signer, Slot::Vote(learner, stage)))
            && check_vote(scope, &vote).is_ok()
        {
            self.votes.entry(vote.statement).or_default().insert(vote.signer, vote.signature);
        }
    }

    /// The first certificate for a learner and stage. Votes wait until their value is known, from a
    /// proposal or as one of `also_known`.
    pub fn take_certificate(&mut self, scope: Scope, also_known: &[&Value]) -> Option<Certificate> {
        let (vote, value) = self.votes.iter().find_map(|(vote, signatures)| {
            if !scope.trust.is_quorum(vote.learner, signatures.keys().copied().collect()) {
                return None;
            }
            let mut known = self.values.values().chain(also_known.iter().copied());
            Some((*vote, known.find(|value| value.digest() == vote.value)?.clone()))
        })?;
        let signatures = self.votes.remove(&vote)?.into_iter().collect();
        self.votes.retain(|other, _| (other.learner, other.stage) != (vote.learner, vote.stage));
        self.certified.insert((vote.learner, vote.stage));
        Some(Certificate { vote, value, signatures })
    }
}
