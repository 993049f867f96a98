//! Any request to the store, as a transaction of the chain.

use std::time::Duration;

use bytes::Bytes;
use suprabft_application::Outcome;
use suprabft_crypto::{codec::Codec, enum_codec};

use super::{
    command::{Command, random_nonce},
    legacy,
    txn::{Answer, Condition, Operation, Txn, milliseconds},
};

const PREFIX: &[u8] = b"suprabft/kv2\0";
pub const NO_STORE: &str = "this chain does not run the key-value store";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// With the milliseconds that a value is to last.
    Single(Command, Option<u64>),
    Txn(Txn),
    /// From a stored block. Its outcome is a [`legacy::Reply`], and that of the others an [`Answer`].
    Legacy(Command),
}

/// What follows the prefix and the nonce.
enum Encoded {
    Single(Command, Option<u64>),
    Txn(Txn),
}
enum_codec!(Encoded { 0 => Single(command, ttl), 1 => Txn(txn) });

impl Command {
    pub fn to_transaction(self) -> Bytes {
        Request::Single(self, None).to_transaction()
    }
}

impl Request {
    pub fn of(command: Command, ttl: Option<Duration>) -> Self {
        Self::Single(command, ttl.map(milliseconds))
    }

    /// A random number sets the transaction apart from every other with the same request.
    pub fn to_transaction(&self) -> Bytes {
        self.with_nonce(random_nonce())
    }

    pub fn with_nonce(&self, nonce: [u8; 16]) -> Bytes {
        let encoded = match self.clone() {
            Self::Single(command, ttl) => Encoded::Single(command, ttl),
            Self::Txn(txn) => Encoded::Txn(txn),
            Self::Legacy(command) => return legacy::encode(&command, nonce),
        };
        [PREFIX, &(nonce, encoded).encode()].concat().into()
    }

    /// For one that only reads.
    pub fn to_query(&self) -> Bytes {
        self.with_nonce([0; 16])
    }

    /// `None` if the transaction is not for the store.
    pub fn from_transaction(data: &Bytes) -> Option<Result<Self, String>> {
        if data.starts_with(PREFIX) {
            return Some(Self::after_prefix(data.slice(PREFIX.len()..)));
        }
        legacy::is_legacy(data).then(|| legacy::decode(data).map(Self::Legacy))
    }

    /// The words of an error become an outcome, so only a new block version may change them.
    fn after_prefix(encoding: Bytes) -> Result<Self, String> {
        let request = match <([u8; 16], Encoded)>::decode(encoding) {
            Ok((_, Encoded::Single(command, ttl))) => Self::Single(command, ttl),
            Ok((_, Encoded::Txn(txn))) => Self::Txn(txn),
            Err(_) => return Err("it is no key-value command".into()),
        };
        request.check()?;
        Ok(request)
    }

    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Legacy(command) | Self::Single(command, None) => command.check(),
            Self::Single(..) => self.clone().into_txn().check(),
            Self::Txn(txn) => txn.check(),
        }
    }

    /// What it does.
    pub fn into_txn(self) -> Txn {
        let (command, ttl) = match self {
            Self::Legacy(command) => (command, None),
            Self::Single(command, ttl) => (command, ttl),
            Self::Txn(txn) => return txn,
        };
        match command {
            Command::Put(key, value) => Txn::new().then(Operation::Put(key, value, ttl)),
            Command::Get(key) => Txn::new().then(Operation::Get(key)),
            Command::Delete(key) => Txn::new().then(Operation::Delete(key)),
            Command::Swap(key, old, new) => {
                let condition = match old {
                    Some(old) => Condition::Value(key.clone(), old),
                    None => Condition::Absent(key.clone()),
                };
                let put = Operation::Put(key.clone(), new, ttl);
                Txn::new().when(condition).then(put).otherwise(Operation::Get(key))
            }
        }
    }

    /// With the prefixes that it lists.
    pub fn keys(&self) -> Vec<&Bytes> {
        match self {
            Self::Legacy(command) | Self::Single(command, _) => vec![command.key()],
            Self::Txn(Txn { conditions, then, otherwise }) => {
                let of_operations = then.iter().chain(otherwise).map(Operation::key);
                conditions.iter().map(Condition::key).chain(of_operations).collect()
            }
        }
    }
}

/// Reads the outcome of a request. An error is the reason why it was refused.
pub fn answer(outcome: Outcome) -> Result<Answer, String> {
    Answer::decode(outcome?).map_err(|_| NO_STORE.into())
}
