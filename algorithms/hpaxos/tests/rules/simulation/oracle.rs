//! What must always hold, judged from what honest acceptors write and send.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_hpaxos::internal::{
    AcceptorId, Acceptors, Ballot, Body, Certificate, Id, InstanceName, LearnerId, Scope, Stage,
    ValueDigest, Vote, check_proof,
};

use crate::cast::{Cast, Disk, letter};

pub type Verdict = Result<(), String>;

pub struct Oracle {
    cast: Cast,
    name: InstanceName,
    /// For each learner, as the graph was drawn.
    quorums: Vec<Vec<Acceptors>>,
    honest: Acceptors,
    acceptable: Vec<ValueDigest>,
    votes: BTreeMap<Vote, Acceptors>,
    decided: BTreeSet<(LearnerId, ValueDigest)>,
    promised: BTreeMap<AcceptorId, Ballot>,
    echoed: BTreeMap<(Ballot, AcceptorId), ValueDigest>,
    locked: BTreeMap<(AcceptorId, LearnerId, Stage), Vote>,
    pub situations: BTreeSet<&'static str>,
}

fn require(holds: bool, acceptor: AcceptorId, otherwise: &str) -> Verdict {
    if holds { Ok(()) } else { Err(format!("{} {otherwise}", letter(acceptor))) }
}

impl Oracle {
    pub fn new(
        cast: Cast,
        name: InstanceName,
        quorums: Vec<Vec<Acceptors>>,
        honest: Acceptors,
        acceptable: Vec<ValueDigest>,
    ) -> Self {
        let (votes, decided, promised, echoed, locked, situations) = Default::default();
        Self {
            cast,
            name,
            quorums,
            honest,
            acceptable,
            votes,
            decided,
            promised,
            echoed,
            locked,
            situations,
        }
    }

    pub fn note(&mut self, situation: &'static str, has_come_about: bool) {
        if has_come_about {
            self.situations.insert(situation);
        }
    }

    pub fn has_quorum(&self, learner: LearnerId, set: Acceptors) -> bool {
        self.quorums[learner.index()].iter().any(|quorum| set.includes(*quorum))
    }

    pub fn are_entangled(&self, a: LearnerId, b: LearnerId) -> bool {
        self.cast.trust.is_safe(a, b, self.honest)
    }

    /// `disk` is what the sender has synced. It is without the instance once that has finished.
    pub fn see(&mut self, sender: AcceptorId, body: &Body, disk: &Disk) -> Verdict {
        let voter = disk.open.get(&self.name).map(|saved| &saved.voter);
        let is_finished = voter.is_none() && !disk.synced_proofs(&self.name).is_empty();
        match body {
            Body::Candidate(candidate, _) => {
                let is_acceptable = self.acceptable.contains(&candidate.statement.0.digest());
                require(is_acceptable, sender, "has opened with a value that is not acceptable")
            }
            Body::Promise(promise, _) => {
                let is_synced = is_finished
                    || voter.is_some_and(|voter| voter.ballot() >= promise.statement.ballot);
                require(is_synced, sender, "promises before it has synced")?;
                self.see_promise(sender, promise.statement.ballot, &promise.statement.locks)
            }
            Body::Proposal(proposal) => {
                if let Some(Certificate { vote, .. }) = &proposal.statement.certificate {
                    self.note("a lock is carried into a later ballot", true);
                    let is_foreign = vote.learner != proposal.statement.learner;
                    self.note("another learner's lock decides a proposal", is_foreign);
                }
                Ok(())
            }
            Body::Vote(vote) => {
                let vote = vote.statement;
                let is_synced = is_finished
                    || voter.is_some_and(|voter| match vote.stage {
                        Stage::ECHO => voter.echoed().is_some_and(|it| it.digest() == vote.value),
                        _ => voter.locks().any(|lock| lock.vote == lock_behind(vote)),
                    });
                self.see_vote(sender, vote)?;
                require(is_synced, sender, "votes before it has synced")
            }
            Body::Proof(proof) => {
                let is_synced = disk.synced_proofs(&self.name).contains(proof);
                require(is_synced, sender, "reports a proof before it has synced")?;
                self.see_proof(sender, proof)
            }
        }
    }

    fn see_promise(&mut self, sender: AcceptorId, ballot: Ballot, locks: &[Vote]) -> Verdict {
        let earlier = self.promised.insert(sender, ballot);
        require(earlier < Some(ballot), sender, "promises a ballot again, or a lower one")?;
        let held = self.locked.iter().filter(|((holder, ..), _)| *holder == sender);
        for (_, held) in held {
            let is_listed = locks.iter().any(|lock| {
                (lock.learner, lock.stage) == (held.learner, held.stage)
                    && lock.ballot >= held.ballot
            });
            require(is_listed, sender, "has let the ballot of a lock fall")?;
        }
        Ok(())
    }

    fn see_vote(&mut self, sender: AcceptorId, vote: Vote) -> Verdict {
        require(self.acceptable.contains(&vote.value), sender, "votes for what is not acceptable")?;
        let is_old = self.promised.get(&sender).is_some_and(|promised| vote.ballot < *promised);
        require(!is_old, sender, "votes in a ballot that it has left")?;
        if vote.stage == Stage::ECHO {
            let earlier = self.echoed.insert((vote.ballot, sender), vote.value);
            require(earlier.is_none_or(|it| it == vote.value), sender, "echoes two values")?;
            let is_liars = !self.honest.contains(self.cast.trust.leader(vote.ballot));
            self.note("an honest acceptor echoes a liar's proposal", is_liars);
            let is_rival = |((ballot, _), value): (&(Ballot, _), _)| {
                *ballot == vote.ballot && value != &vote.value
            };
            self.note("two values are echoed in one ballot", self.echoed.iter().any(is_rival));
        } else {
            let lock = lock_behind(vote);
            let earlier = self.locked.insert((sender, lock.learner, lock.stage), lock);
            let has_risen = earlier.is_none_or(|earlier| earlier.ballot < lock.ballot);
            require(has_risen, sender, "locks twice in a ballot, or in a lower one")?;
            self.note(
                "two values are locked",
                self.locked.values().any(|it| it.value != lock.value),
            );
        }

        // A value counts as decided as soon as the liars could complete its proof.
        let voters = self.votes.entry(vote).or_insert(Acceptors::EMPTY);
        *voters = voters.with(sender);
        let signers = *voters | (self.cast.trust.all_acceptors() - self.honest);
        if vote.stage == self.cast.trust.last_stage(vote.learner)
            && self.has_quorum(vote.learner, signers)
        {
            self.see_decision(vote.learner, vote.value)?;
        }
        Ok(())
    }

    fn see_proof(&mut self, sender: AcceptorId, proof: &Certificate) -> Verdict {
        let Vote { learner, stage, value, .. } = proof.vote;
        let signers = proof.signatures.iter().map(|(signer, _)| *signer).collect();
        let is_sound = stage == self.cast.trust.last_stage(learner)
            && self.has_quorum(learner, signers)
            && self.acceptable.contains(&value)
            && check_proof(Scope { trust: &self.cast.trust, instance: &self.name }, proof).is_ok();
        require(is_sound, sender, "reports a false proof")?;
        self.see_decision(learner, value)
    }

    fn see_decision(&mut self, learner: LearnerId, value: ValueDigest) -> Verdict {
        self.decided.insert((learner, value));
        let rivals = Vec::from_iter(self.decided.iter().filter(|it| it.1 != value).map(|it| it.0));
        self.note("learners that are not entangled decide differently", !rivals.is_empty());
        match rivals.into_iter().find(|other| self.are_entangled(learner, *other)) {
            Some(other) => {
                Err(format!("a fork: l{} and l{} decide differently", other.0, learner.0))
            }
            None => Ok(()),
        }
    }
}

/// The lock that a vote of a later stage shows its sender to have taken.
fn lock_behind(vote: Vote) -> Vote {
    Vote { stage: Stage(vote.stage.0 - 1), ..vote }
}
