//! The validators of an epoch: their weights, quorums and turns as leader.

use std::{collections::BTreeSet, sync::OnceLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use suprabft_crypto::{
    PublicKey, Scheme,
    codec::{Codec, DecodeError},
    struct_codec,
};

use crate::{Round, ValidatorIndex, Weight};

const MAX_VALIDATORS: usize = 256;
/// Bounds the leader schedule, which has an entry for each unit of weight.
const MAX_WEIGHT: u64 = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Validator {
    pub name: String,
    pub key: PublicKey,
    pub weight: Weight,
}
struct_codec!(Validator { name, key, weight });

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitteeError {
    #[error("a committee has 1 to {MAX_VALIDATORS} validators, not {0}")]
    Size(usize),
    #[error("the name {0:?} is not 1 to 64 letters, digits, dots, hyphens and underscores")]
    Name(String),
    #[error("the weight of {0} is not between 1 and {MAX_WEIGHT}")]
    Weight(String),
    #[error("{0} repeats another validator's name or key")]
    Repeated(String),
    #[error("the key of {0} is not a sound Ed25519 public key; make one with `suprabft keygen`")]
    Key(String),
}

/// Whether `name` can be shown as it is in any log, page or terminal.
pub fn is_plain_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
}

/// Validators in order of name, so that the order in a file does not matter.
#[derive(Clone, Debug)]
pub struct Committee {
    validators: Vec<Validator>,
    total: Weight,
    schedule: OnceLock<Vec<ValidatorIndex>>,
}

impl Committee {
    pub fn new(mut validators: Vec<Validator>) -> Result<Self, CommitteeError> {
        if !(1..=MAX_VALIDATORS).contains(&validators.len()) {
            return Err(CommitteeError::Size(validators.len()));
        }
        let mut names = BTreeSet::new();
        let mut keys = BTreeSet::new();
        for Validator { name, key, weight } in &validators {
            if !is_plain_name(name) {
                return Err(CommitteeError::Name(name.clone()));
            } else if !(1..=MAX_WEIGHT).contains(&weight.0) {
                return Err(CommitteeError::Weight(name.clone()));
            } else if !names.insert(name) || !keys.insert(key) {
                return Err(CommitteeError::Repeated(name.clone()));
            }
        }
        validators.sort_by(|a, b| a.name.cmp(&b.name));
        let total = Weight(validators.iter().map(|v| v.weight.0).sum());
        Ok(Self { validators, total, schedule: OnceLock::new() })
    }

    /// Apart from `new`, since it costs curve arithmetic that decoding must not.
    pub fn check_keys(&self, scheme: &dyn Scheme) -> Result<(), CommitteeError> {
        match self.validators.iter().find(|validator| !scheme.is_sound(&validator.key)) {
            Some(unsound) => Err(CommitteeError::Key(unsound.name.clone())),
            None => Ok(()),
        }
    }

    pub fn validators(&self) -> &[Validator] {
        &self.validators
    }

    pub fn get(&self, index: ValidatorIndex) -> Option<&Validator> {
        self.validators.get(usize::from(index.0))
    }

    pub fn index_of(&self, key: &PublicKey) -> Option<ValidatorIndex> {
        self.validators.iter().position(|v| v.key == *key).map(|at| ValidatorIndex(at as u16))
    }

    pub fn total_weight(&self) -> Weight {
        self.total
    }

    /// The weight of `indices`, which must be distinct.
    pub fn weigh(&self, indices: impl IntoIterator<Item = ValidatorIndex>) -> Weight {
        Weight(indices.into_iter().filter_map(|index| self.get(index)).map(|v| v.weight.0).sum())
    }

    /// The weight of those of `keys` that are validators. They must be distinct.
    pub fn weigh_keys(&self, keys: impl IntoIterator<Item = PublicKey>) -> Weight {
        self.weigh(keys.into_iter().filter_map(|key| self.index_of(&key)))
    }

    /// The least weight above two thirds.
    pub fn quorum(&self) -> Weight {
        Weight(self.total.0 * 2 / 3 + 1)
    }

    /// The least weight of a third or more, which must include someone honest.
    pub fn weak_quorum(&self) -> Weight {
        Weight(self.total.0.div_ceil(3))
    }

    /// How many validators may fail, whichever they are.
    pub fn faults_tolerated(&self) -> usize {
        let mut weights: Vec<_> = self.validators.iter().map(|v| v.weight.0).collect();
        weights.sort_unstable();
        let mut left = self.total;
        while let Some(heaviest) = weights.pop_if(|weight| left.minus(*weight) >= self.quorum()) {
            left = left.minus(heaviest);
        }
        self.validators.len() - weights.len()
    }

    pub fn leader(&self, round: Round) -> ValidatorIndex {
        let schedule = self.schedule.get_or_init(|| self.schedule());
        schedule[(round.0 % schedule.len() as u64) as usize]
    }

    pub fn leader_key(&self, round: Round) -> PublicKey {
        self.validators[usize::from(self.leader(round).0)].key
    }

    /// Validator `s` of `n`, with weight `w`, takes its `k`-th turn at the moment
    /// `(k + (s + ½)/n) / w` of a cycle. Any stretch of rounds then gives each its share to within a
    /// turn or so, and a minority under a third cannot keep the honest leaders apart.
    fn schedule(&self) -> Vec<ValidatorIndex> {
        /// The moment is `numerator / weight`, less a factor that all turns share.
        struct Turn {
            numerator: u64,
            weight: u64,
            index: ValidatorIndex,
        }

        let n = self.validators.len() as u64;
        let mut turns = Vec::new();
        for (s, validator) in (0..).zip(&self.validators) {
            let weight = validator.weight.0;
            for k in 0..weight {
                turns.push(Turn {
                    numerator: 2 * (k * n + s) + 1,
                    weight,
                    index: ValidatorIndex(s as u16),
                });
            }
        }
        turns.sort_by(|a, b| (a.numerator * b.weight).cmp(&(b.numerator * a.weight)));
        turns.into_iter().map(|turn| turn.index).collect()
    }
}

impl PartialEq for Committee {
    fn eq(&self, other: &Self) -> bool {
        self.validators == other.validators
    }
}

impl Eq for Committee {}

impl Codec for Committee {
    fn put(&self, out: &mut Vec<u8>) {
        self.validators.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let validators = Vec::<Validator>::take(input)?;
        let invalid = DecodeError::Invalid("committee");
        // `new` would sort them, and one committee would then have several encodings.
        if !validators.is_sorted_by_key(|validator| &validator.name) {
            return Err(invalid);
        }
        Self::new(validators).map_err(|_| invalid)
    }
}
