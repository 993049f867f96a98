//! R1, R4 and R5: all that an acceptor promises and votes in one instance, and remembers for that.
//!
//! Proposals and certificates have been checked before they get here.

use std::collections::BTreeMap;

use bytes::Bytes;
use suprabft_crypto::codec::{Codec, DecodeError};

use super::message::{Certificate, Promise, Vote};
use crate::{
    ids::{Ballot, LearnerId, Stage},
    value::Value,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Voter {
    ballot: Ballot,
    /// In this ballot, for whichever learners.
    echoed: Option<Value>,
    locks: BTreeMap<(LearnerId, Stage), Certificate>,
}

impl Voter {
    pub fn ballot(&self) -> Ballot {
        self.ballot
    }

    pub fn echoed(&self) -> Option<&Value> {
        self.echoed.as_ref()
    }

    pub fn locks(&self) -> impl Iterator<Item = &Certificate> {
        self.locks.values()
    }

    /// R1. No ballot is promised twice, even across a restart.
    pub fn promise(&mut self, ballot: Ballot) -> Option<Promise> {
        if ballot <= self.ballot {
            return None;
        }
        self.ballot = ballot;
        self.echoed = None;
        Some(Promise { ballot, locks: self.locks().map(|lock| lock.vote).collect() })
    }

    /// R4
    pub fn echo(&mut self, ballot: Ballot, learner: LearnerId, value: &Value) -> Option<Vote> {
        let has_echoed_another = self.echoed.as_ref().is_some_and(|echoed| echoed != value);
        if ballot != self.ballot || has_echoed_another {
            return None;
        }
        self.echoed = Some(value.clone());
        Some(Vote { learner, stage: Stage::ECHO, ballot, value: value.digest() })
    }

    /// R5, for a certificate of any stage but its learner's last.
    pub fn lock(&mut self, certificate: Certificate) -> Option<Vote> {
        let vote = certificate.vote;
        let held = self.locks.get(&(vote.learner, vote.stage));
        let is_first = held.is_none_or(|held| held.vote.ballot < vote.ballot);
        if vote.ballot != self.ballot || !is_first {
            return None;
        }
        self.locks.insert((vote.learner, vote.stage), certificate);
        Some(Vote { stage: vote.stage.next(), ..vote })
    }
}

impl Codec for Voter {
    fn put(&self, out: &mut Vec<u8>) {
        self.ballot.put(out);
        self.echoed.put(out);
        Vec::from_iter(self.locks().cloned()).put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let ballot = Codec::take(input)?;
        let echoed = Codec::take(input)?;
        let locks = Vec::<Certificate>::take(input)?.into_iter();
        let locks = locks.map(|lock| ((lock.vote.learner, lock.vote.stage), lock)).collect();
        Ok(Self { ballot, echoed, locks })
    }
}
