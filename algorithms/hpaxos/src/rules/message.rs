//! What acceptors send each other.

use bytes::Bytes;
use suprabft_crypto::{
    Signature,
    codec::{Codec, DecodeError},
    enum_codec, struct_codec,
};

use crate::{
    ids::{AcceptorId, Ballot, InstanceName, LearnerId, Learners, Stage, ValueDigest},
    scope::Statement,
    value::Value,
};

/// The largest is a promise with 43 certificates, as many as 8 learners can have locks.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub instance: InstanceName,
    pub body: Body,
}

struct_codec!(Message { instance, body });

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// With the learners whose proofs the sender has.
    Candidate(Signed<Candidate>, Learners),
    /// With the certificate of each lock.
    Promise(Signed<Promise>, Vec<Certificate>),
    Proposal(Signed<Proposal>),
    Vote(Signed<Vote>),
    Proof(Certificate),
}

enum_codec!(Body {
    0 => Candidate(candidate, decided),
    1 => Promise(promise, certificates),
    2 => Proposal(proposal),
    3 => Vote(vote),
    4 => Proof(proof),
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    pub statement: T,
    pub signer: AcceptorId,
    pub signature: Signature,
}

impl<T: Codec> Codec for Signed<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.statement.put(out);
        self.signer.put(out);
        self.signature.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let statement = T::take(input)?;
        Ok(Self { statement, signer: Codec::take(input)?, signature: Codec::take(input)? })
    }
}

/// It is signed by its *sponsor*, the acceptor that took the value from a party, and others pass it
/// on as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate(pub Value);

struct_codec!(Candidate { 0 });

impl Statement for Candidate {
    const TAG: &str = "hpaxos/candidate";
}

/// A lock is listed as the vote that its certificate is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vote {
    pub learner: LearnerId,
    pub stage: Stage,
    pub ballot: Ballot,
    pub value: ValueDigest,
}

struct_codec!(Vote { learner, stage, ballot, value });

impl Statement for Vote {
    const TAG: &str = "hpaxos/vote";
}

/// Matching votes from a quorum of their learner.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Certificate {
    pub vote: Vote,
    pub value: Value,
    /// In the order of their acceptors.
    pub signatures: Vec<(AcceptorId, Signature)>,
}

struct_codec!(Certificate { vote, value, signatures });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promise {
    pub ballot: Ballot,
    /// In order of learner and stage.
    pub locks: Vec<Vote>,
}

struct_codec!(Promise { ballot, locks });

impl Statement for Promise {
    const TAG: &str = "hpaxos/promise";
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    pub ballot: Ballot,
    pub learner: LearnerId,
    pub value: Value,
    /// In the order of their acceptors.
    pub promises: Vec<Signed<Promise>>,
    /// That of the lock on which R2 settled, if it met one.
    pub certificate: Option<Certificate>,
}

struct_codec!(Proposal { ballot, learner, value, promises, certificate });

impl Statement for Proposal {
    const TAG: &str = "hpaxos/proposal";
}
