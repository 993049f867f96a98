//! The store's requests and answers as JSON, for the command line and for HTTP alike.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use suprabft_application::{Change, Outcome};
use suprabft_chain::TxId;
use suprabft_crypto::{codec::Codec, parse_hex};

use super::{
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

/// Where an answer comes from.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Source {
    /// The transaction. A query has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub id: Option<TxId>,
    /// Validators have certified it. Only the transaction's proof shows that without trust in the replica.
    pub verified: bool,
}

/// The application's answer or, if it has failed, its reason.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Outcome))]
pub struct OutcomeJson {
    ok: bool,
    #[serde(flatten)]
    value: ValueJson,
    #[serde(flatten)]
    source: Source,
}

impl OutcomeJson {
    pub fn new(outcome: Outcome, source: Source) -> Self {
        Self {
            ok: outcome.is_ok(),
            value: ValueJson::of(Some(outcome.unwrap_or_else(Into::into))),
            source,
        }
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
    /// Of the block that has executed the request, or that the query has seen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height: Option<u64>,
    #[serde(flatten)]
    pub source: Source,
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
        let (value, source) = (ValueJson::of(value), Source::default());
        Self { ok, value, revision: None, expires: None, height: None, source }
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
    #[serde(flatten)]
    source: Source,
}

impl TxnResult {
    pub fn new(answer: &Answer, source: Source) -> Self {
        let mut results = Vec::new();
        for page in &answer.results {
            results.push(PageJson {
                entries: page.entries.iter().map(Into::into).collect(),
                more: page.more,
            });
        }
        Self { ok: answer.ok, height: answer.height, revision: answer.revision, results, source }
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
    #[serde(flatten)]
    source: Source,
}

impl Listing {
    pub fn new(answer: &Answer, source: Source) -> Self {
        let TxnResult { height, revision, mut results, .. } = TxnResult::new(answer, source);
        Self { page: results.pop().unwrap_or_default(), height, revision, source }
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
#[expect(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Conclusion {
    Key(Command, KeyResult),
    Txn(Answer),
}

impl Conclusion {
    pub fn of(request: Request, outcome: Outcome, source: Source) -> Result<Self, String> {
        let (command, result) = match request {
            Request::Legacy(command) => {
                let reply = Reply::decode(outcome?).map_err(|_| NO_STORE)?;
                (command.clone(), KeyResult::of_reply(command, reply))
            }
            Request::Single(command, _) => {
                let answer = answer(outcome)?;
                let height = Some(answer.height);
                (command.clone(), KeyResult { height, ..KeyResult::of_answer(command, answer) })
            }
            Request::Txn(_) => return answer(outcome).map(Self::Txn),
        };
        Ok(Self::Key(command, KeyResult { source, ..result }))
    }
}

impl From<&Request> for Value {
    /// In the form that [`TxnJson`] reads, with keys and values as text if all are UTF-8.
    fn from(request: &Request) -> Self {
        let txn = request.clone().into_txn();
        describe(&txn, &text).unwrap_or_else(|| {
            let mut json = describe(&txn, &|bytes| Some(hex::encode(bytes))).unwrap_or_default();
            json["hex"] = true.into();
            json
        })
    }
}

/// `None` if `show` gives that for any key or value.
fn describe(txn: &Txn, show: &dyn Fn(&Bytes) -> Option<String>) -> Option<Value> {
    let condition = |condition: &Condition| {
        let key = show(condition.key())?;
        Some(match condition {
            Condition::Absent(_) => json!({ "key": key, "exists": false }),
            Condition::Present(_) => json!({ "key": key, "exists": true }),
            Condition::Value(_, value) => json!({ "key": key, "value": show(value)? }),
            Condition::Revision(_, revision) => json!({ "key": key, "revision": revision }),
        })
    };
    let operation = |operation: &Operation| {
        let key = show(operation.key())?;
        Some(match operation {
            Operation::Put(_, value, ttl) => {
                json!({ "put": { "key": key, "value": show(value)?, "ttl_ms": ttl } })
            }
            Operation::Get(_) => json!({ "get": { "key": key } }),
            Operation::Delete(_) => json!({ "delete": { "key": key } }),
            Operation::Renew(_, ttl) => json!({ "renew": { "key": key, "ttl_ms": ttl } }),
            Operation::List(_, after, limit) => {
                let after = after.as_ref().map_or(Some(None), |after| show(after).map(Some))?;
                json!({ "list": { "prefix": key, "after": after, "limit": limit } })
            }
        })
    };
    Some(json!({
        "if": txn.conditions.iter().map(condition).collect::<Option<Value>>()?,
        "then": txn.then.iter().map(operation).collect::<Option<Value>>()?,
        "else": txn.otherwise.iter().map(operation).collect::<Option<Value>>()?,
    }))
}

/// An outcome as the request itself gets it, if it is an answer of the store.
pub fn outcome_json(request: Option<Request>, outcome: Outcome, source: Source) -> Value {
    match request.map(|request| Conclusion::of(request, outcome.clone(), source)) {
        Some(Ok(Conclusion::Key(_, result))) => json!(result),
        Some(Ok(Conclusion::Txn(answer))) => json!(TxnResult::new(&answer, source)),
        Some(Err(_)) | None => json!(OutcomeJson::new(outcome, source)),
    }
}
