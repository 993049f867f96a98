//! Any request to the store, of either version, as a transaction of the chain.

use std::time::Duration;

use bytes::Bytes;
use suprabft_crypto::{codec::Codec, enum_codec};

use super::{
    command::{Command, random_nonce},
    txn::{Answer, Condition, Operation, Txn, milliseconds},
};
use crate::{Error, Outcome};

/// Version 1 lets such a transaction pass, like any other that is not for the store.
const SECOND_PREFIX: &[u8] = b"suprabft/kv2\0";
pub const NEEDS_SECOND_KV: &str = "this needs version 2 of the key-value store; turn that on with \
    `suprabft committee propose --kv-version 2`";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Of version 1. Its outcome is a `Reply`, and that of the others an [`Answer`].
    Plain(Command),
    /// With the milliseconds that a value is to last.
    Single(Command, Option<u64>),
    Txn(Txn),
}

enum Second {
    Single(Command, Option<u64>),
    Txn(Txn),
}
enum_codec!(Second { 0 => Single(command, ttl), 1 => Txn(txn) });

impl Request {
    /// In version 2, if the store has that or the command needs it.
    pub fn of(command: Command, ttl: Option<Duration>, has_revisions: bool) -> Self {
        if has_revisions || ttl.is_some() {
            Self::Single(command, ttl.map(milliseconds))
        } else {
            Self::Plain(command)
        }
    }

    pub fn to_transaction(&self) -> Bytes {
        self.with_nonce(random_nonce())
    }

    pub fn with_nonce(&self, nonce: [u8; 16]) -> Bytes {
        let second = match self.clone() {
            Self::Plain(command) => return command.with_nonce(nonce),
            Self::Single(command, ttl) => Second::Single(command, ttl),
            Self::Txn(txn) => Second::Txn(txn),
        };
        [SECOND_PREFIX, &(nonce, second).encode()].concat().into()
    }

    /// For one that only reads.
    pub fn to_query(&self) -> Bytes {
        match self {
            Self::Plain(command) => command.key().clone(),
            other => other.with_nonce([0; 16]),
        }
    }

    pub fn is_of_second_version(transaction: &[u8]) -> bool {
        transaction.starts_with(SECOND_PREFIX)
    }

    /// `None` if the transaction is not for the store.
    pub fn from_transaction(data: &Bytes) -> Option<Result<Self, String>> {
        if Self::is_of_second_version(data) {
            return Some(Self::after_prefix(data.slice(SECOND_PREFIX.len()..)));
        }
        Some(Command::from_transaction(data)?.map(Self::Plain))
    }

    /// The words of an error become an outcome, so no release may change them.
    fn after_prefix(layout: Bytes) -> Result<Self, String> {
        let request = match <([u8; 16], Second)>::decode(layout) {
            Ok((_, Second::Single(command, ttl))) => Self::Single(command, ttl),
            Ok((_, Second::Txn(txn))) => Self::Txn(txn),
            Err(_) => return Err("it is no key-value command".into()),
        };
        request.check()?;
        Ok(request)
    }

    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Plain(command) => command.check(),
            Self::Single(..) => self.clone().into_txn().check(),
            Self::Txn(txn) => txn.check(),
        }
    }

    /// What it does.
    pub fn into_txn(self) -> Txn {
        let (command, ttl) = match self {
            Self::Plain(command) => (command, None),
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
            Self::Plain(command) | Self::Single(command, _) => vec![command.key()],
            Self::Txn(Txn { conditions, then, otherwise }) => {
                let of_operations = then.iter().chain(otherwise).map(Operation::key);
                conditions.iter().map(Condition::key).chain(of_operations).collect()
            }
        }
    }
}

/// Reads the outcome of a request of version 2.
pub fn answer(outcome: Outcome) -> Result<Answer, Error> {
    Answer::decode(outcome.map_err(Error::Refused)?)
        .map_err(|_| Error::Refused(NEEDS_SECOND_KV.into()))
}
