//! A transaction over several keys, and its answer.

use std::time::Duration;

use bytes::Bytes;
use suprabft_crypto::{enum_codec, struct_codec};

use super::command::{MAX_KEY_BYTES, check_key, check_value};

/// A page also ends once it has 256 KiB.
pub const MAX_PAGE_ENTRIES: u32 = 1000;
/// Conditions and the operations of both branches together.
const MAX_PARTS: usize = 128;
const MAX_TTL_MS: u64 = 3650 * 24 * 3600 * 1000;

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
    /// The store's revision when the key was last put. It never repeats for one key.
    pub revision: u64,
    /// In block time, as microseconds since 1970.
    pub expires: Option<u64>,
}
struct_codec!(Entry { key, value, revision, expires });

impl Entry {
    pub fn new(key: Bytes, value: Bytes, revision: u64, expires: Option<u64>) -> Self {
        Self { key, value, revision, expires }
    }
}

/// Each names a key first.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    Absent(Bytes),
    Present(Bytes),
    Value(Bytes, Bytes),
    /// An absent key has the revision 0.
    Revision(Bytes, u64),
}
enum_codec!(Condition { 0 => Absent(k), 1 => Present(k), 2 => Value(k, v), 3 => Revision(k, r) });

impl Condition {
    pub fn key(&self) -> &Bytes {
        let (Self::Absent(key) | Self::Present(key) | Self::Value(key, _) | Self::Revision(key, _)) =
            self;
        key
    }

    /// `entry` is that of its key.
    pub fn holds_for(&self, entry: Option<&Entry>) -> bool {
        match self {
            Self::Absent(_) => entry.is_none(),
            Self::Present(_) => entry.is_some(),
            Self::Value(_, value) => entry.is_some_and(|entry| entry.value == value),
            Self::Revision(_, revision) => entry.map_or(0, |entry| entry.revision) == *revision,
        }
    }
}

/// One step of a [`Txn`]. It sees what the steps before it have done.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// With the milliseconds that it is to last.
    Put(Bytes, Bytes, Option<u64>),
    Get(Bytes),
    Delete(Bytes),
    Renew(Bytes, u64),
    /// The prefix, the key to go on after, and the limit.
    List(Bytes, Option<Bytes>, u32),
}
enum_codec!(Operation {
    0 => Put(key, value, ttl),
    1 => Get(key),
    2 => Delete(key),
    3 => Renew(key, ttl),
    4 => List(prefix, after, limit),
});

pub fn milliseconds(ttl: Duration) -> u64 {
    ttl.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Operation {
    /// The key then has no expiry. Its result is empty.
    pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::Put(key.into(), value.into(), None)
    }

    /// The key goes once block time has advanced by `ttl`.
    pub fn put_for(key: impl Into<Bytes>, value: impl Into<Bytes>, ttl: Duration) -> Self {
        Self::Put(key.into(), value.into(), Some(milliseconds(ttl)))
    }

    pub fn get(key: impl Into<Bytes>) -> Self {
        Self::Get(key.into())
    }

    /// Its result has the entry that it has removed.
    pub fn delete(key: impl Into<Bytes>) -> Self {
        Self::Delete(key.into())
    }

    /// If the key is present, it now lasts `ttl` from this block on, with the same value and
    /// revision. Its result has the entry.
    pub fn renew(key: impl Into<Bytes>, ttl: Duration) -> Self {
        Self::Renew(key.into(), milliseconds(ttl))
    }

    /// As `Kv::list` of the client.
    pub fn list(prefix: impl Into<Bytes>, after: Option<Bytes>, limit: u32) -> Self {
        Self::List(prefix.into(), after, limit)
    }

    /// The key that it names, or the prefix of a listing.
    pub fn key(&self) -> &Bytes {
        let (Self::Put(key, ..)
        | Self::Get(key)
        | Self::Delete(key)
        | Self::Renew(key, _)
        | Self::List(key, ..)) = self;
        key
    }

    fn check(&self) -> Result<(), String> {
        match self {
            Self::Put(key, value, ttl) => {
                check_key(key)?;
                check_value(value)?;
                ttl.map_or(Ok(()), check_ttl)
            }
            Self::Get(key) | Self::Delete(key) => check_key(key),
            Self::Renew(key, ttl) => check_key(key).and(check_ttl(*ttl)),
            Self::List(prefix, after, limit) => {
                if after.iter().chain([prefix]).any(|key| key.len() > MAX_KEY_BYTES) {
                    return Err(format!("a key has at most {MAX_KEY_BYTES} bytes"));
                }
                if !(1..=MAX_PAGE_ENTRIES).contains(limit) {
                    return Err(format!("a page has 1 to {MAX_PAGE_ENTRIES} keys"));
                }
                Ok(())
            }
        }
    }
}

fn check_ttl(milliseconds: u64) -> Result<(), String> {
    if !(1..=MAX_TTL_MS).contains(&milliseconds) {
        return Err("a key's time to live is from 1ms to 3650days".into());
    }
    Ok(())
}

/// If all of its conditions hold, the operations of `then` are done, and else those of `otherwise`.
///
/// ```
/// # use suprabft_kv::{Condition, Operation, Txn};
///
/// let rename = Txn::new()
///     .when(Condition::Revision("draft".into(), 7))
///     .then(Operation::delete("draft"))
///     .then(Operation::put("final", "text"))
///     .otherwise(Operation::get("draft"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Txn {
    pub conditions: Vec<Condition>,
    pub then: Vec<Operation>,
    pub otherwise: Vec<Operation>,
}
struct_codec!(Txn { conditions, then, otherwise });

impl Txn {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn when(mut self, condition: Condition) -> Self {
        self.conditions.push(condition);
        self
    }

    pub fn then(mut self, operation: Operation) -> Self {
        self.then.push(operation);
        self
    }

    pub fn otherwise(mut self, operation: Operation) -> Self {
        self.otherwise.push(operation);
        self
    }

    /// The operations that are done if the conditions hold (`ok`), or if they do not.
    pub fn branch(&self, ok: bool) -> &[Operation] {
        if ok { &self.then } else { &self.otherwise }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.conditions.len() + self.then.len() + self.otherwise.len() > MAX_PARTS {
            return Err(format!("a transaction has at most {MAX_PARTS} conditions and operations"));
        }
        for condition in &self.conditions {
            check_key(condition.key())?;
            if let Condition::Value(_, value) = condition {
                check_value(value)?;
            }
        }
        self.then.iter().chain(&self.otherwise).try_for_each(Operation::check)
    }
}

/// What one [`Operation`] has found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    pub entries: Vec<Entry>,
    /// A listing has further keys.
    pub more: bool,
}
struct_codec!(Page { entries, more });

/// What came of a [`Txn`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// All conditions held.
    pub ok: bool,
    /// Of its block.
    pub height: u64,
    /// The store's, just after it. It rises by one for each transaction that puts or removes keys,
    /// and for each key that expires.
    pub revision: u64,
    /// One for each operation of the branch that was taken.
    pub results: Vec<Page>,
}
struct_codec!(Answer { ok, height, revision, results });
