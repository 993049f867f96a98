//! The liars. They act as one, see every message as it is sent, and sign whatever might do harm.

use std::collections::BTreeMap;

use fastrand::Rng;
use suprabft_hpaxos::internal::{
    AcceptorId, Acceptors, Ballot, Body, Candidate, Certificate, Id, InstanceName, LearnerId,
    Learners, Promise, Proposal, Signed, Stage, Value, Vote, choose,
};

use crate::cast::Cast;

/// How many mixes of promises a lying leader tries, to find one that allows its value.
const TRIES: usize = 6;

/// From whom, and to whom.
pub type Lie = (AcceptorId, AcceptorId, Body);

pub struct Liars {
    cast: Cast,
    name: InstanceName,
    random: Rng,
    members: Acceptors,
    /// One of them is not acceptable.
    values: Vec<Value>,
    /// Those of honest acceptors. No signature is made for one that it has not sent itself.
    votes: BTreeMap<Vote, Acceptors>,
    promises: BTreeMap<Ballot, Vec<Signed<Promise>>>,
    pub outbox: Vec<Lie>,
}

impl Liars {
    pub fn new(
        cast: Cast,
        name: InstanceName,
        members: Acceptors,
        values: Vec<Value>,
        random: Rng,
    ) -> Self {
        let (votes, promises, outbox) = Default::default();
        Self { cast, name, random, members, values, votes, promises, outbox }
    }

    pub fn overhear(&mut self, body: &Body) {
        if self.members.is_empty() {
            return;
        }
        match body {
            Body::Promise(promise, _) => {
                self.promises.entry(promise.statement.ballot).or_default().push(promise.clone());
            }
            Body::Vote(Signed { statement, signer, .. }) => {
                let voters = self.votes.entry(*statement).or_insert(Acceptors::EMPTY);
                let is_first = voters.is_empty();
                *voters = voters.with(*signer);
                if is_first {
                    self.second(*statement);
                }
            }
            _ => {}
        }
    }

    /// It is called several times in each ballot.
    pub fn plot(&mut self, ballot: Ballot) {
        let members: Vec<_> = self.members.members().collect();
        let Some(&speaker) = self.random.choice(&members) else { return };
        let leader = self.cast.trust.leader(ballot);
        if self.members.contains(leader) {
            for learner in self.cast.trust.all_learners().members() {
                self.propose(ballot, learner);
            }
        }
        // Early, so that it is among those that the next leader chooses by.
        let (promise, certificates) = self.promise(speaker, ballot.next());
        let next_leader = self.cast.trust.leader(ballot.next());
        self.outbox.push((speaker, next_leader, Body::Promise(promise, certificates)));

        match self.random.u8(..16) {
            0 => {
                let candidate = Candidate(self.any_value());
                let candidate = self.cast.sign(speaker, &self.name, candidate);
                self.tell_some(speaker, Body::Candidate(candidate, Learners::EMPTY));
            }
            1 => {
                let proof = self.any_vote(ballot);
                self.tell_some(speaker, Body::Proof(self.certify(proof)));
            }
            2..6 => {
                let vote = Vote { ballot, ..self.any_vote(ballot) };
                self.second(vote);
            }
            _ => {}
        }
    }

    fn second(&mut self, vote: Vote) {
        for liar in self.members.members() {
            self.tell_some(liar, Body::Vote(self.cast.sign(liar, &self.name, vote)));
        }
    }

    fn propose(&mut self, ballot: Ballot, learner: LearnerId) {
        let value = self.any_value();
        for tries_left in (0..TRIES).rev() {
            let promises = self.gather(ballot, learner);
            let statements: Vec<_> = promises.iter().map(|promise| &promise.statement).collect();
            let allowed = choose(&self.cast.trust, learner, &statements);
            let listed = statements.iter().flat_map(|promise| &promise.locks);
            let lock = listed
                .filter(|lock| lock.value == value.digest())
                .max_by_key(|lock| allowed.settles_on(lock));
            let signers = promises.iter().map(|promise| promise.signer).collect();
            let passes =
                self.cast.trust.is_quorum(learner, signers) && allowed.admits(value.digest(), lock);
            if passes || (tries_left == 0 && self.random.u8(..4) == 0) {
                let certificate = lock.map(|lock| self.certify(*lock));
                let proposal = Proposal { ballot, learner, value, promises, certificate };
                let leader = self.cast.trust.leader(ballot);
                let proposal = self.cast.sign(leader, &self.name, proposal);
                return self.tell_some(leader, Body::Proposal(proposal));
            }
        }
    }

    /// The liars' own promises, and as few honest ones as make a quorum with them.
    fn gather(&mut self, ballot: Ballot, learner: LearnerId) -> Vec<Signed<Promise>> {
        let mut promises: Vec<_> =
            self.members.members().map(|liar| self.promise(liar, ballot).0).collect();
        let mut honest = self.promises.get(&ballot).cloned().unwrap_or_default();
        self.random.shuffle(&mut honest);
        while !self.cast.trust.is_quorum(learner, promises.iter().map(|it| it.signer).collect())
            && let Some(promise) = honest.pop()
        {
            promises.push(promise);
        }
        promises.sort_by_key(|promise| promise.signer);
        promises
    }

    /// With no lock, or with one that may be real or made up.
    fn promise(&mut self, liar: AcceptorId, ballot: Ballot) -> (Signed<Promise>, Vec<Certificate>) {
        let locks =
            if self.random.bool() { vec![self.any_vote(Ballot(ballot.0 - 1))] } else { vec![] };
        let certificates = locks.iter().map(|lock| self.certify(*lock)).collect();
        (self.cast.sign(liar, &self.name, Promise { ballot, locks }), certificates)
    }

    fn any_vote(&mut self, ballot: Ballot) -> Vote {
        if self.random.bool()
            && let Some(vote) = self.random.choice(self.votes.keys())
        {
            return *vote;
        }
        let learner = LearnerId::at(self.random.usize(..self.cast.trust.all_learners().len()));
        let stage = Stage(self.random.u8(1..=self.cast.trust.last_stage(learner).0));
        Vote { learner, stage, ballot, value: self.any_value().digest() }
    }

    fn any_value(&mut self) -> Value {
        self.values[self.random.usize(..self.values.len())].clone()
    }

    /// With every signature that they have or can make, even if that is no quorum.
    fn certify(&self, vote: Vote) -> Certificate {
        let value = self.values.iter().find(|value| value.digest() == vote.value).unwrap();
        let honest = self.votes.get(&vote).copied().unwrap_or(Acceptors::EMPTY);
        self.cast.certify(&self.name, vote, value, honest | self.members)
    }

    fn tell_some(&mut self, from: AcceptorId, body: Body) {
        let honest = self.cast.trust.all_acceptors() - self.members;
        let some =
            if self.random.bool() { honest } else { Acceptors::from_bits(self.random.u16(..)) };
        self.outbox.extend((honest & some).members().map(|to| (from, to, body.clone())));
    }
}
