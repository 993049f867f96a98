//! One open instance at one acceptor: which rule each message and each moment calls for.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_crypto::struct_codec;

use super::{
    credentials::Credentials,
    heard::Heard,
    leader::Leader,
    message::{Body, Candidate, Certificate, Message, Signed, Vote},
    voter::Voter,
};
use crate::{
    ids::{AcceptorId, Ballot, InstanceName, Learners},
    scope::{Scope, Statement},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Others,
    One(AcceptorId),
}

/// What is synced of an open instance.
#[derive(Clone, Debug)]
pub struct Saved {
    pub candidate: Signed<Candidate>,
    pub voter: Voter,
    /// At most one for each learner.
    pub proofs: Vec<Certificate>,
}

struct_codec!(Saved { candidate, voter, proofs });

pub struct Instance {
    credentials: Arc<Credentials>,
    name: InstanceName,
    pub saved: Saved,
    /// Whether `saved` has changed since it was last taken to be written.
    pub is_changed: bool,
    pub outbox: Vec<(Recipient, Message)>,
    /// The clock's ballot when the candidate was last sent.
    announced: Option<Ballot>,
    /// For the present ballot and the next.
    heard: BTreeMap<Ballot, Heard>,
    /// A leader that restarts sits out its ballot, so that it never proposes two values.
    leader: Option<Leader>,
}

impl Instance {
    pub fn new(credentials: Arc<Credentials>, name: InstanceName, saved: Saved) -> Self {
        let (outbox, heard) = Default::default();
        Self {
            credentials,
            name,
            saved,
            is_changed: false,
            outbox,
            announced: None,
            heard,
            leader: None,
        }
    }

    pub fn decided(&self) -> Learners {
        self.saved.proofs.iter().map(|proof| proof.vote.learner).collect()
    }

    pub fn is_finished(&self) -> bool {
        self.decided() == self.credentials.trust.all_learners()
    }

    /// When time alone next makes a rule hold.
    pub fn next_wake(&self, now: Duration) -> Duration {
        let next_ballot = self.credentials.trust.end_of_ballot_at(now);
        let end_of_wait = self.leader.as_ref().and_then(Leader::waits_until);
        end_of_wait.map_or(next_ballot, |end| end.min(next_ballot))
    }

    /// Keeps a promise, proposal or vote that its signer has sent, if it is sound and wanted.
    pub fn hear(&mut self, sender: AcceptorId, body: Body) {
        let (signer, ballot) = match &body {
            Body::Promise(promise, _) => (promise.signer, promise.statement.ballot),
            Body::Proposal(proposal) => (proposal.signer, proposal.statement.ballot),
            Body::Vote(vote) => (vote.signer, vote.statement.ballot),
            Body::Candidate(..) | Body::Proof(_) => return,
        };
        let present = self.saved.voter.ballot();
        if signer != sender || !(present..=present.next()).contains(&ballot) {
            return;
        }
        let scope = Scope { trust: &self.credentials.trust, instance: &self.name };
        let leads = scope.trust.leader(ballot) == self.credentials.id;
        let heard = self.heard.entry(ballot).or_default();
        match body {
            Body::Promise(promise, locks) if leads => heard.add_promise(scope, promise, locks),
            Body::Proposal(proposal) => heard.add_proposal(scope, proposal),
            Body::Vote(vote) => heard.add_vote(scope, vote),
            _ => {}
        }
    }

    /// Applies every rule that holds, until none does.
    pub fn act(&mut self, now: Duration) {
        if self.is_finished() {
            return;
        }
        self.enter_ballot(now);
        self.propose(now);
        self.echo();
        while let Some(certificate) = self.next_certificate() {
            if certificate.vote.stage == self.credentials.trust.last_stage(certificate.vote.learner)
            {
                self.decide(certificate);
            } else if let Some(vote) = self.saved.voter.lock(certificate) {
                self.cast(vote);
            }
        }
    }

    /// R1
    pub fn enter_ballot(&mut self, now: Duration) {
        let ballot = self.credentials.trust.ballot_at(now);
        // Even after a clock has gone back, since this is also how it asks for proofs.
        if self.announced.replace(ballot) != Some(ballot) {
            let candidate = Body::Candidate(self.saved.candidate.clone(), self.decided());
            self.post(Recipient::Others, candidate);
        }
        let Some(promise) = self.saved.voter.promise(ballot) else { return };
        self.is_changed = true;
        self.heard.retain(|heard, _| *heard >= ballot);
        let leader = self.credentials.trust.leader(ballot);
        self.leader = (leader == self.credentials.id)
            .then(|| Leader::new(&self.credentials.trust, ballot, now));

        let promise =
            Body::Promise(self.sign(promise), self.saved.voter.locks().cloned().collect());
        if leader == self.credentials.id {
            self.hear(leader, promise);
        } else {
            self.post(Recipient::One(leader), promise);
        }
    }

    /// R3
    fn propose(&mut self, now: Duration) {
        let decided = self.decided();
        let Some(leader) = &mut self.leader else { return };
        let promises = &self.heard.entry(self.saved.voter.ballot()).or_default().promises;
        let candidate = &self.saved.candidate.statement.0;
        for proposal in leader.propose(&self.credentials.trust, promises, candidate, decided, now) {
            self.broadcast(Body::Proposal(self.sign(proposal)));
        }
    }

    /// R4
    fn echo(&mut self) {
        let ballot = self.saved.voter.ballot();
        let Some(heard) = self.heard.get_mut(&ballot) else { return };
        for (learner, value) in std::mem::take(&mut heard.proposals) {
            if let Some(vote) = self.saved.voter.echo(ballot, learner, &value) {
                self.cast(vote);
            }
        }
    }

    fn next_certificate(&mut self) -> Option<Certificate> {
        let Saved { candidate, voter, .. } = &self.saved;
        let candidate = &candidate.statement.0;
        let known = [candidate, voter.echoed().unwrap_or(candidate)];
        let scope = Scope { trust: &self.credentials.trust, instance: &self.name };
        self.heard.get_mut(&voter.ballot())?.take_certificate(scope, &known)
    }

    /// R6, for a proof that has been checked.
    pub fn decide(&mut self, proof: Certificate) {
        if !self.decided().contains(proof.vote.learner) {
            self.saved.proofs.push(proof.clone());
            self.is_changed = true;
            self.post(Recipient::Others, Body::Proof(proof));
        }
    }

    fn cast(&mut self, vote: Vote) {
        self.is_changed = true;
        self.broadcast(Body::Vote(self.sign(vote)));
    }

    fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        self.credentials.sign(&self.name, statement)
    }

    fn broadcast(&mut self, body: Body) {
        self.post(Recipient::Others, body.clone());
        self.hear(self.credentials.id, body);
    }

    fn post(&mut self, recipient: Recipient, body: Body) {
        self.outbox.push((recipient, Message { instance: self.name.clone(), body }));
    }
}
