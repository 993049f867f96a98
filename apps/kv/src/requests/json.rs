//! The store's requests and answers as JSON, for the command line and for HTTP alike.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use suprabft_application::Outcome;
use suprabft_crypto::{codec::Codec, parse_hex};

use super::{
    changes::Change,
    command::Command,
    legacy::Reply,
    request::{NO_STORE, Request, answer},
    txn::{Answer, Condition, Entry, MAX_PAGE_ENTRIES, Operation, Txn},
};

/// If all conditions hold, the operations of `then` are done, and else those of `else`.
#[derive(Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Txn))]
#[serde(deny_unknown_fields)]
pub struct TxnJson {
    #[serde(default, rename = "if")]
    conditions: Vec<ConditionJson>,
    #[serde(default)]
    then: Vec<OperationJson>,
    #[serde(default, rename = "else")]
    otherwise: Vec<OperationJson>,
    /// Keys and values are given as hex, in place of text.
    #[serde(default)]
    pub hex: bool,
}

/// All that it states of the key must hold, and it must state something.
#[derive(Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Condition))]
#[serde(deny_unknown_fields)]
struct ConditionJson {
    key: String,
    exists: Option<bool>,
    value: Option<String>,
    /// An absent key has 0.
    revision: Option<u64>,
}

#[derive(Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Operation))]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
enum OperationJson {
    Put { key: String, value: String, ttl_ms: Option<u64> },
    Get { key: String },
    Delete { key: String },
    Renew { key: String, ttl_ms: u64 },
    List { prefix: String, after: Option<String>, limit: Option<u32> },
}

/// A key or value as a user has given it.
pub fn given(text: String, is_hex: bool) -> Result<Bytes, String> {
    if !is_hex {
        return Ok(text.into());
    }
    parse_hex::<Vec<u8>>(&text).map(Bytes::from).map_err(|why| format!("in a key or value, {why}"))
}

impl TxnJson {
    pub fn into_txn(self) -> Result<Txn, String> {
        let mut txn = Txn::new();
        for condition in self.conditions {
            txn.conditions.extend(condition.read(self.hex)?);
        }
        for operation in self.then {
            txn.then.push(operation.read(self.hex)?);
        }
        for operation in self.otherwise {
            txn.otherwise.push(operation.read(self.hex)?);
        }
        Ok(txn)
    }
}

impl ConditionJson {
    fn read(self, is_hex: bool) -> Result<Vec<Condition>, String> {
        let key = given(self.key, is_hex)?;
        let mut conditions = Vec::new();
        match self.exists {
            Some(true) => conditions.push(Condition::Present(key.clone())),
            Some(false) => conditions.push(Condition::Absent(key.clone())),
            None => {}
        }
        if let Some(value) = self.value {
            conditions.push(Condition::Value(key.clone(), given(value, is_hex)?));
        }
        conditions.extend(self.revision.map(|revision| Condition::Revision(key, revision)));
        if conditions.is_empty() {
            return Err("a condition needs `exists`, `value` or `revision`".into());
        }
        Ok(conditions)
    }
}

impl OperationJson {
    fn read(self, is_hex: bool) -> Result<Operation, String> {
        let bytes = |text| given(text, is_hex);
        Ok(match self {
            Self::Put { key, value, ttl_ms } => Operation::Put(bytes(key)?, bytes(value)?, ttl_ms),
            Self::Get { key } => Operation::Get(bytes(key)?),
            Self::Delete { key } => Operation::Delete(bytes(key)?),
            Self::Renew { key, ttl_ms } => Operation::Renew(bytes(key)?, ttl_ms),
            Self::List { prefix, after, limit } => {
                let limit = limit.unwrap_or(MAX_PAGE_ENTRIES);
                Operation::List(bytes(prefix)?, after.map(bytes).transpose()?, limit)
            }
        })
    }
}

/// Bytes in hex, and as text if they are UTF-8.
#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Value))]
pub struct ValueJson {
    #[serde(skip)]
    pub bytes: Option<Bytes>,
    value: Option<String>,
    text: Option<String>,
}

impl ValueJson {
    pub fn of(bytes: Option<Bytes>) -> Self {
        Self { value: bytes.as_ref().map(hex::encode), text: bytes.as_ref().and_then(text), bytes }
    }
}

fn text(bytes: &Bytes) -> Option<String> {
    str::from_utf8(bytes).ok().map(str::to_owned)
}

/// The application's answer or, if it has failed, its reason.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Outcome))]
pub struct OutcomeJson {
    ok: bool,
    #[serde(flatten)]
    value: ValueJson,
}

impl From<Outcome> for OutcomeJson {
    fn from(outcome: Outcome) -> Self {
        Self { ok: outcome.is_ok(), value: ValueJson::of(Some(outcome.unwrap_or_else(Into::into))) }
    }
}

/// What came of a command on one key.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct KeyResult {
    pub ok: bool,
    /// The value that was written, read, deleted, or found in place of the one expected.
    #[serde(flatten)]
    pub value: ValueJson,
    /// That value's, if there is one.
    pub revision: Option<u64>,
    /// When a value that was found expires, in microseconds since 1970.
    pub expires: Option<u64>,
}

impl KeyResult {
    fn of_reply(command: Command, reply: Reply) -> Self {
        let (ok, value) = match (command, reply) {
            (Command::Put(_, value) | Command::Swap(_, _, value), Reply::Written) => {
                (true, Some(value))
            }
            (Command::Get(_), Reply::Found(value)) => (value.is_some(), value),
            (Command::Delete(_), Reply::Found(value)) => (true, value),
            (_, Reply::Found(value)) => (false, value),
            (_, Reply::Written) => (false, None),
        };
        Self { ok, value: ValueJson::of(value), revision: None, expires: None }
    }

    fn of_answer(command: Command, answer: Answer) -> Self {
        if answer.ok && matches!(command, Command::Put(..) | Command::Swap(..)) {
            return Self {
                revision: Some(answer.revision),
                ..Self::of_reply(command, Reply::Written)
            };
        }
        let found = answer.results.into_iter().flat_map(|page| page.entries).next();
        Self {
            revision: found.as_ref().map(|entry| entry.revision),
            expires: found.as_ref().and_then(|entry| entry.expires),
            ..Self::of_reply(command, Reply::Found(found.map(|entry| entry.value)))
        }
    }
}

#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Entry))]
pub struct EntryJson {
    /// In hex.
    key: String,
    key_text: Option<String>,
    #[serde(flatten)]
    value: ValueJson,
    revision: u64,
    /// In block time, as microseconds since 1970.
    expires: Option<u64>,
}

impl From<&Entry> for EntryJson {
    fn from(Entry { key, value, revision, expires }: &Entry) -> Self {
        let value = ValueJson::of(Some(value.clone()));
        Self {
            key: hex::encode(key),
            key_text: text(key),
            value,
            revision: *revision,
            expires: *expires,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Page))]
pub struct PageJson {
    entries: Vec<EntryJson>,
    /// A listing has further keys.
    more: bool,
}

#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TxnResult {
    /// All conditions held.
    pub ok: bool,
    height: u64,
    /// The store's, just after the transaction.
    revision: u64,
    /// One for each operation of the branch that was taken.
    results: Vec<PageJson>,
}

impl From<&Answer> for TxnResult {
    fn from(answer: &Answer) -> Self {
        let mut results = Vec::new();
        for page in &answer.results {
            results.push(PageJson {
                entries: page.entries.iter().map(Into::into).collect(),
                more: page.more,
            });
        }
        Self { ok: answer.ok, height: answer.height, revision: answer.revision, results }
    }
}

/// One page of keys. A watch from its `height` that skips the changes up to its `revision` goes on
/// from it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Listing {
    #[serde(flatten)]
    page: PageJson,
    height: u64,
    revision: u64,
}

impl From<&Answer> for Listing {
    fn from(answer: &Answer) -> Self {
        let TxnResult { height, revision, mut results, .. } = answer.into();
        Self { page: results.pop().unwrap_or_default(), height, revision }
    }
}

#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Change))]
pub struct ChangeJson {
    /// `put`, `delete` or `expire`.
    pub kind: &'static str,
    key: String,
    key_text: Option<String>,
    #[serde(flatten)]
    value: ValueJson,
    revision: u64,
    height: u64,
}

impl From<&Change> for ChangeJson {
    fn from(change: &Change) -> Self {
        let kind = match change.value {
            Some(_) => "put",
            None if change.has_expired => "expire",
            None => "delete",
        };
        Self {
            kind,
            key: hex::encode(&change.key),
            key_text: text(&change.key),
            value: ValueJson::of(change.value.clone()),
            revision: change.revision,
            height: change.height,
        }
    }
}

/// What came of any request.
pub enum Conclusion {
    Key(Command, KeyResult),
    Txn(Answer),
}

impl Conclusion {
    pub fn of(request: Request, outcome: Outcome) -> Result<Self, String> {
        let (command, result) = match request {
            Request::Legacy(command) => {
                let reply = Reply::decode(outcome?).map_err(|_| NO_STORE)?;
                (command.clone(), KeyResult::of_reply(command, reply))
            }
            Request::Single(command, _) => {
                (command.clone(), KeyResult::of_answer(command, answer(outcome)?))
            }
            Request::Txn(_) => return answer(outcome).map(Self::Txn),
        };
        Ok(Self::Key(command, result))
    }
}
