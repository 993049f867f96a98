//! What can be decided, and the check that a value passes wherever it appears.

use std::{hash, sync::Arc};

use bytes::Bytes;
use suprabft_crypto::{
    Signature,
    codec::{Codec, DecodeError},
    enum_codec, sha256, tagged,
};

use crate::{
    ids::{Id, PartyId, ValueDigest},
    scope::{Scope, Statement},
    trust::Values,
};

/// The most bytes that a party can propose.
pub const MAX_DATA_BYTES: usize = 4096;

/// What a party signs.
pub enum Wish {
    Commit,
    Abort,
    Data(Bytes),
}

enum_codec!(Wish { 0 => Commit, 1 => Abort, 2 => Data(data) });

impl Statement for Wish {
    const TAG: &str = "hpaxos/wish";
}

#[derive(Debug)]
pub enum Content {
    /// The consent of every party, in their order.
    Commit(Vec<Signature>),
    Abort(PartyId, Signature),
    Data(PartyId, Bytes, Signature),
}

enum_codec!(Content {
    0 => Commit(consents),
    1 => Abort(party, signature),
    2 => Data(party, data, signature),
});

/// It is cheap to clone and to compare.
#[derive(Clone, Debug)]
pub struct Value(Arc<(ValueDigest, Content)>);

impl Value {
    pub fn new(content: Content) -> Self {
        let digest = ValueDigest(sha256(&tagged("hpaxos/value", &content)));
        Self(Arc::new((digest, content)))
    }

    pub fn digest(&self) -> ValueDigest {
        self.0.0
    }

    pub fn content(&self) -> &Content {
        &self.0.1
    }

    /// `None` for a commit, which is everyone's.
    pub fn author(&self) -> Option<PartyId> {
        match self.content() {
            Content::Commit(_) => None,
            Content::Abort(party, _) | Content::Data(party, ..) => Some(*party),
        }
    }

    pub fn check(&self, scope: Scope) -> Result<(), &'static str> {
        let is_signed = match (scope.trust.values, self.content()) {
            (Values::AtomicCommit, Content::Commit(consents)) => {
                let is_good = |(index, consent)| {
                    scope.is_by_party(PartyId::at(index), &Wish::Commit, consent)
                };
                !consents.is_empty()
                    && consents.len() == scope.trust.parties.len()
                    && consents.iter().enumerate().all(is_good)
            }
            (Values::AtomicCommit, Content::Abort(party, signature)) => {
                scope.is_by_party(*party, &Wish::Abort, signature)
            }
            (Values::Any, Content::Data(_, data, _)) if data.len() > MAX_DATA_BYTES => {
                return Err("the value is larger than 4 KiB");
            }
            (Values::Any, Content::Data(party, data, signature)) => {
                scope.is_by_party(*party, &Wish::Data(data.clone()), signature)
            }
            (Values::AtomicCommit, _) => return Err("this trust file is for commits and aborts"),
            (Values::Any, _) => return Err("this trust file lacks `values = \"atomic-commit\"`"),
        };
        if is_signed { Ok(()) } else { Err("the value lacks a party's signature") }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Eq for Value {}

impl hash::Hash for Value {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        self.digest().hash(state);
    }
}

impl Codec for Value {
    fn put(&self, out: &mut Vec<u8>) {
        self.content().put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        Content::take(input).map(Self::new)
    }
}
