//! What a party may propose, and how that becomes a signed value.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use suprabft_crypto::{SecretKey, Signature};

use crate::{
    error::Error,
    ids::{Id, InstanceName, PartyId},
    scope::Scope,
    trust::Trust,
    value::{Content, Value, Wish},
};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Proposal {
    /// With the consent of every other party. The proposer's own is added.
    Commit(Vec<Consent>),
    Abort,
    /// For a trust file that is not for atomic commits.
    Data(Vec<u8>),
}

/// A party's word that an instance may commit. As text it is `PARTY:SIGNATURE`.
///
/// It cannot be taken back. From then on only a decision tells that party what has happened, and
/// it can ask for one by proposing an abort.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consent {
    party: String,
    signature: Signature,
}

impl Consent {
    pub fn give(trust: &Trust, key: &SecretKey, instance: &str) -> Result<Self, Error> {
        let scope = Scope { trust, instance: &InstanceName::new(instance)? };
        let party = trust.parties[trust.party_of(key)?.index()].name.clone();
        Ok(Self { party, signature: scope.sign(key, &Wish::Commit) })
    }
}

impl fmt::Display for Consent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.party, self.signature)
    }
}

impl FromStr for Consent {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed =
            || Error::Setup("a consent is a party's name, `:` and 128 hex digits".into());
        let (party, signature) = text.trim().split_once(':').ok_or_else(malformed)?;
        Ok(Self { party: party.into(), signature: signature.parse().map_err(|_| malformed())? })
    }
}

impl Proposal {
    #[doc(hidden)]
    pub fn sign(&self, scope: Scope, key: &SecretKey) -> Result<Value, Error> {
        let me = scope.trust.party_of(key)?;
        let value = Value::new(match self {
            Self::Commit(consents) => Content::Commit(gather(scope, key, consents)?),
            Self::Abort => Content::Abort(me, scope.sign(key, &Wish::Abort)),
            Self::Data(data) => {
                let data = Bytes::copy_from_slice(data);
                Content::Data(me, data.clone(), scope.sign(key, &Wish::Data(data)))
            }
        });
        value.check(scope).map_err(|why| Error::Refused(why.into()))?;
        Ok(value)
    }
}

/// In the order of the parties.
fn gather(scope: Scope, key: &SecretKey, others: &[Consent]) -> Result<Vec<Signature>, Error> {
    let own = Consent::give(scope.trust, key, &scope.instance.to_string())?;
    let mut signatures = Vec::new();
    for (index, party) in scope.trust.parties.iter().enumerate() {
        let name = &party.name;
        let Some(consent) = [&own].into_iter().chain(others).find(|it| it.party == *name) else {
            return Err(Error::Refused(format!("a commit needs the consent of {name} too")));
        };
        if !scope.is_by_party(PartyId::at(index), &Wish::Commit, &consent.signature) {
            let why = format!("the consent of {name} is not for this instance and trust file");
            return Err(Error::Refused(why));
        }
        signatures.push(consent.signature);
    }
    Ok(signatures)
}
