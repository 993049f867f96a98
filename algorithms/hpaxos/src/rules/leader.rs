//! R3: what the leader of one ballot proposes, and when.

use std::time::Duration;

use super::{
    choice::{Allowed, choose},
    heard::Promises,
    message::{Certificate, Proposal},
};
use crate::{
    ids::{Ballot, Id, LearnerId, Learners},
    trust::Trust,
    value::Value,
};

pub struct Leader {
    ballot: Ballot,
    /// `None` once it waits no longer.
    waits_until: Option<Duration>,
    value: Option<Value>,
    proposed_for: Learners,
}

impl Leader {
    pub fn new(trust: &Trust, ballot: Ballot, now: Duration) -> Self {
        let waits_until = Some(now + trust.leaders_wait());
        Self { ballot, waits_until, value: None, proposed_for: Learners::EMPTY }
    }

    pub fn waits_until(&self) -> Option<Duration> {
        self.waits_until
    }

    /// The proposals that are newly due. They are all of one value.
    pub fn propose(
        &mut self,
        trust: &Trust,
        promises: &Promises,
        candidate: &Value,
        decided: Learners,
        now: Duration,
    ) -> Vec<Proposal> {
        self.waits_until.take_if(|until| now >= *until);
        if self.value.is_none() {
            self.value = self.pick(trust, promises, candidate, decided);
        }
        let Some(value) = &self.value else { return Vec::new() };
        self.waits_until = None;

        let mut proposals = Vec::new();
        for learner in (trust.all_learners() - self.proposed_for).members() {
            let Some(allowed) = allowed(trust, learner, promises) else { continue };
            let certificate = certificates(promises).find(|certificate| {
                certificate.value == *value && allowed.settles_on(&certificate.vote)
            });
            if !allowed.admits(value.digest(), certificate.map(|it| &it.vote)) {
                continue;
            }
            self.proposed_for = self.proposed_for.with(learner);
            proposals.push(Proposal {
                ballot: self.ballot,
                learner,
                value: value.clone(),
                promises: promises.values().map(|(promise, _)| promise.clone()).collect(),
                certificate: certificate.cloned(),
            });
        }
        proposals
    }

    fn pick(
        &self,
        trust: &Trust,
        promises: &Promises,
        candidate: &Value,
        decided: Learners,
    ) -> Option<Value> {
        let mut undecided = self.order_of_favour(trust).filter(|it| !decided.contains(*it));
        let allowed = if self.waits_until.is_some() {
            allowed(trust, undecided.next()?, promises)?
        } else {
            undecided.find_map(|learner| allowed(trust, learner, promises))?
        };
        if let Allowed::Any = allowed {
            return Some(candidate.clone());
        }
        let lock = certificates(promises).find(|it| allowed.settles_on(&it.vote))?;
        Some(lock.value.clone())
    }

    /// Over the ballots, each leader favours each learner.
    fn order_of_favour(&self, trust: &Trust) -> impl Iterator<Item = LearnerId> + use<> {
        let learners = trust.all_learners().len();
        let favourite = (self.ballot.0 / trust.acceptors.len() as u64 % learners as u64) as usize;
        (0..learners).map(move |offset| LearnerId::at((favourite + offset) % learners))
    }
}

/// `None` without a quorum of `learner`.
fn allowed(trust: &Trust, learner: LearnerId, promises: &Promises) -> Option<Allowed> {
    if !trust.is_quorum(learner, promises.keys().copied().collect()) {
        return None;
    }
    let promises: Vec<_> = promises.values().map(|(promise, _)| &promise.statement).collect();
    Some(choose(trust, learner, &promises))
}

fn certificates(promises: &Promises) -> impl Iterator<Item = &Certificate> {
    promises.values().flat_map(|(_, certificates)| certificates)
}
