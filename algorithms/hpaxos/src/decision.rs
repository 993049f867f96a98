//! A learner's decision, with the proof that needs only the trust file.

use serde_json::json;
use suprabft_crypto::{codec::Codec, parse_hex};

use crate::{
    error::Error,
    ids::{Id, InstanceName},
    rules::{Certificate, check_proof},
    scope::Scope,
    trust::Trust,
    value::Content,
};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    Commit,
    Abort,
    Data(Vec<u8>),
}

/// Only a valid proof makes one. It binds those who trust as its `learner` does, and nobody else.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    pub instance: String,
    pub learner: String,
    pub outcome: Outcome,
    /// The party that asked for the abort, or proposed the data.
    pub party: Option<String>,
    pub ballot: u64,
    pub proof: Vec<u8>,
}

impl Decision {
    pub fn verify(trust: &Trust, proof: &[u8]) -> Result<Self, Error> {
        let (instance, certificate) =
            <(InstanceName, Certificate)>::decode(proof.to_vec()).map_err(invalid)?;
        check_proof(Scope { trust, instance: &instance }, &certificate).map_err(invalid)?;

        let Certificate { vote, value, .. } = certificate;
        Ok(Self {
            instance: instance.to_string(),
            learner: trust.learner_names()[vote.learner.index()].clone(),
            outcome: match value.content() {
                Content::Commit(_) => Outcome::Commit,
                Content::Abort(..) => Outcome::Abort,
                Content::Data(_, data, _) => Outcome::Data(data.to_vec()),
            },
            party: value.author().map(|party| trust.parties[party.index()].name.clone()),
            ballot: vote.ballot.0,
            proof: proof.to_vec(),
        })
    }

    /// Checks what [`Self::to_json`] has written: the proof, and that each other field is proved.
    pub fn verify_json(trust: &Trust, object: &serde_json::Value) -> Result<Self, Error> {
        let (Some(fields), Some(proof)) = (object.as_object(), object["proof"].as_str()) else {
            return Err(invalid("it has no field `proof`"));
        };
        let decision = Self::verify(trust, &parse_hex::<Vec<u8>>(proof).map_err(invalid)?)?;
        let proved = decision.to_json();
        for (name, stated) in fields {
            if name != "proof" && proved.get(name).is_some_and(|proved| proved != stated) {
                return Err(invalid(format!("its `{name}` is not the one proved")));
            }
        }
        Ok(decision)
    }

    /// `value` is `commit`, `abort`, or the data in hex; `text` is the data if that is UTF-8.
    pub fn to_json(&self) -> serde_json::Value {
        let (value, text) = match &self.outcome {
            Outcome::Commit => ("commit".into(), None),
            Outcome::Abort => ("abort".into(), None),
            Outcome::Data(data) => (hex::encode(data), str::from_utf8(data).ok()),
        };
        json!({
            "instance": self.instance,
            "learner": self.learner,
            "value": value,
            "text": text,
            "party": self.party,
            "ballot": self.ballot,
            "proof": hex::encode(&self.proof),
        })
    }
}

fn invalid(why: impl ToString) -> Error {
    Error::InvalidProof(why.to_string())
}
