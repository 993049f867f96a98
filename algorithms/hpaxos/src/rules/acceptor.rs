//! All the instances of one acceptor: opening them, their quotas, and what is left when they end.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Duration,
};

use super::{
    credentials::Credentials,
    instance::{Instance, Recipient, Saved},
    message::{Body, Candidate, Certificate, Message, Signed},
    verify::{check_candidate, check_proof},
    voter::Voter,
};
use crate::{
    ids::{AcceptorId, InstanceName, LearnerId, Learners, PartyId},
    scope::Scope,
    value::Value,
};

/// The finished instances, which are not kept in memory.
pub trait Archive {
    type Error;

    /// One for each learner, or none if the instance has not finished.
    fn proofs(&self, instance: &InstanceName) -> Result<Vec<Certificate>, Self::Error>;
}

#[derive(Clone, Debug)]
pub enum Record {
    Open(Box<Saved>),
    /// It replaces the open record, for ever.
    Finished(Vec<Certificate>),
}

/// The effects of a turn. Nothing in it can be sent before its records are synced.
#[must_use]
pub struct Unsynced {
    records: Vec<(InstanceName, Record)>,
    messages: Vec<(Recipient, Message)>,
}

impl Unsynced {
    pub fn persist<E>(
        self,
        sync: impl FnOnce(Vec<(InstanceName, Record)>) -> Result<(), E>,
    ) -> Result<Vec<(Recipient, Message)>, E> {
        if !self.records.is_empty() {
            sync(self.records)?;
        }
        Ok(self.messages)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Unacceptable(&'static str),
    OverQuota,
}

/// An open instance is charged to its candidate's sponsor and author together. With one quota for
/// an author, acceptors could each fill it with other instances, none of which would have a quorum.
type Account = (AcceptorId, Option<PartyId>);

fn account_of(candidate: &Signed<Candidate>) -> Account {
    (candidate.signer, candidate.statement.0.author())
}

/// Times are those of the wall clock, since 1970.
pub struct Acceptor {
    credentials: Arc<Credentials>,
    open: BTreeMap<InstanceName, Instance>,
    charged: BTreeMap<Account, usize>,
    /// Those that may have something to write or send.
    touched: BTreeSet<InstanceName>,
    answers: Vec<(Recipient, Message)>,
    next_wake: Option<Duration>,
}

impl Acceptor {
    pub fn new(
        credentials: Credentials,
        saved: impl IntoIterator<Item = (InstanceName, Saved)>,
    ) -> Self {
        let (open, charged, touched, answers) = Default::default();
        let next_wake = Some(Duration::ZERO);
        let mut acceptor =
            Self { credentials: Arc::new(credentials), open, charged, touched, answers, next_wake };
        for (name, saved) in saved {
            acceptor.insert(name, saved);
        }
        acceptor
    }

    pub fn open_instances(&self) -> usize {
        self.open.len()
    }

    /// When [`Self::tick`] is next due.
    pub fn next_wake(&self) -> Option<Duration> {
        self.next_wake
    }

    pub fn tick(&mut self, now: Duration) {
        // One that is more than a ballot away was set before the clock went back.
        let is_due =
            |wake: &mut Duration| now >= *wake || *wake > now + self.credentials.trust.ballot_time;
        if self.next_wake.take_if(is_due).is_some() {
            for name in Vec::from_iter(self.open.keys().cloned()) {
                self.act(&name, now);
            }
        }
    }

    /// A party's value. An instance that is open or finished keeps its candidate.
    pub fn propose<A: Archive>(
        &mut self,
        name: &InstanceName,
        value: Value,
        now: Duration,
        archive: &A,
    ) -> Result<Option<Refusal>, A::Error> {
        if let Err(why) = value.check(self.scope(name)) {
            return Ok(Some(Refusal::Unacceptable(why)));
        }
        if self.is_new(name, archive)? && !self.sponsor(name, value, now) {
            return Ok(Some(Refusal::OverQuota));
        }
        self.act(name, now);
        Ok(None)
    }

    /// `sender` is who the link has proved to be at its other end.
    pub fn receive<A: Archive>(
        &mut self,
        sender: AcceptorId,
        Message { instance: name, body }: Message,
        now: Duration,
        archive: &A,
    ) -> Result<(), A::Error> {
        match body {
            Body::Candidate(candidate, decided) => {
                let proofs = self.proofs(&name, archive)?;
                let is_new = proofs.is_empty() && !self.open.contains_key(&name);
                if is_new && check_candidate(self.scope(&name), &candidate).is_ok() {
                    self.open(&name, candidate, now);
                }
                self.answer(sender, &name, proofs, decided);
            }
            Body::Proof(proof) => self.learn(&name, proof, now, archive)?,
            body => {
                if let Body::Proposal(proposal) = &body
                    && self.is_new(&name, archive)?
                    && proposal.statement.value.check(self.scope(&name)).is_ok()
                {
                    self.sponsor(&name, proposal.statement.value.clone(), now);
                }
                if let Some(instance) = self.open.get_mut(&name) {
                    instance.enter_ballot(now);
                    instance.hear(sender, body);
                }
            }
        }
        self.act(&name, now);
        Ok(())
    }

    /// Ends a turn. The proofs that it has added may be reported once it is persisted.
    pub fn take_effects(&mut self) -> Unsynced {
        let mut records = Vec::new();
        let mut messages = mem::take(&mut self.answers);
        for name in mem::take(&mut self.touched) {
            let Some(instance) = self.open.get_mut(&name) else { continue };
            messages.append(&mut instance.outbox);
            if instance.is_finished() {
                records.push((name.clone(), Record::Finished(instance.saved.proofs.clone())));
                *self.charged.entry(account_of(&instance.saved.candidate)).or_default() -= 1;
                self.open.remove(&name);
            } else if mem::take(&mut instance.is_changed) {
                records.push((name, Record::Open(Box::new(instance.saved.clone()))));
            }
        }
        Unsynced { records, messages }
    }

    pub fn proof<A: Archive>(
        &self,
        name: &InstanceName,
        learner: LearnerId,
        archive: &A,
    ) -> Result<Option<Certificate>, A::Error> {
        Ok(self.proofs(name, archive)?.into_iter().find(|proof| proof.vote.learner == learner))
    }

    fn proofs<A: Archive>(
        &self,
        name: &InstanceName,
        archive: &A,
    ) -> Result<Vec<Certificate>, A::Error> {
        match self.open.get(name) {
            Some(instance) => Ok(instance.saved.proofs.clone()),
            None => archive.proofs(name),
        }
    }

    /// A finished instance has forgotten its locks, so it must never open again.
    fn is_new<A: Archive>(&self, name: &InstanceName, archive: &A) -> Result<bool, A::Error> {
        Ok(!self.open.contains_key(name) && archive.proofs(name)?.is_empty())
    }

    /// R6: whoever is still trying gets the proofs that it lacks.
    fn answer(
        &mut self,
        to: AcceptorId,
        name: &InstanceName,
        proofs: Vec<Certificate>,
        has: Learners,
    ) {
        for proof in proofs {
            if !has.contains(proof.vote.learner) {
                let message = Message { instance: name.clone(), body: Body::Proof(proof) };
                self.answers.push((Recipient::One(to), message));
            }
        }
    }

    fn learn<A: Archive>(
        &mut self,
        name: &InstanceName,
        proof: Certificate,
        now: Duration,
        archive: &A,
    ) -> Result<(), A::Error> {
        let is_held = self.proof(name, proof.vote.learner, archive)?.is_some();
        if is_held || check_proof(self.scope(name), &proof).is_err() {
            return Ok(());
        }
        if self.is_new(name, archive)? {
            self.sponsor(name, proof.value.clone(), now);
        }
        if let Some(instance) = self.open.get_mut(name) {
            instance.decide(proof);
        }
        Ok(())
    }

    fn sponsor(&mut self, name: &InstanceName, value: Value, now: Duration) -> bool {
        self.open(name, self.credentials.sign(name, Candidate(value)), now)
    }

    /// Returns whether the quota had room. Nothing is ever evicted.
    fn open(&mut self, name: &InstanceName, candidate: Signed<Candidate>, now: Duration) -> bool {
        let charged = self.charged.get(&account_of(&candidate));
        if charged.is_some_and(|charged| *charged >= self.credentials.trust.quota) {
            return false;
        }
        let saved = Saved { candidate, voter: Voter::default(), proofs: Vec::new() };
        self.insert(name.clone(), saved).enter_ballot(now);
        true
    }

    fn insert(&mut self, name: InstanceName, saved: Saved) -> &mut Instance {
        *self.charged.entry(account_of(&saved.candidate)).or_default() += 1;
        let instance = Instance::new(self.credentials.clone(), name.clone(), saved);
        self.open.entry(name).or_insert(instance)
    }

    fn act(&mut self, name: &InstanceName, now: Duration) {
        let Some(instance) = self.open.get_mut(name) else { return };
        instance.act(now);
        let wake = instance.next_wake(now);
        self.next_wake = Some(self.next_wake.map_or(wake, |earlier| earlier.min(wake)));
        self.touched.insert(name.clone());
    }

    fn scope<'a>(&'a self, instance: &'a InstanceName) -> Scope<'a> {
        Scope { trust: &self.credentials.trust, instance }
    }
}
