//! `/v1/kv` and `/v1/changes`.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::Query,
    http::{HeaderMap, StatusCode, Uri},
    response::Response,
};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::json;
use suprabft_chain::{Height, TxId};
use suprabft_client::{
    Outcome,
    kv::{
        Changes, Command, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES, NEEDS_SECOND_KV, Operation, Request,
        Txn, answer,
        json::{ChangeJson, Conclusion, KeyResult, Listing, TxnJson, TxnResult, given},
    },
};
use suprabft_crypto::sha256;
use suprabft_proto::{GetChangesRequest, QueryRequest, chain_server::Chain};
use utoipa::{IntoParams, ToSchema};

use super::{
    call::{Call, from_proto, in_time, read_body},
    events::{self, END_OF_EVENT, begin_event, last_event_id, unknown_event_id},
    failure::{Failure, Kind},
    transactions::AnyBytes,
};
use crate::{fairness::ReadKind, setup::guard::Access};

const KEYS: &str = "/v1/kv/";
const MAX_TXN_JSON_BYTES: usize = 4 << 20;
const IDEMPOTENCY_KEY: &str = "idempotency-key";

/// These two only describe what the handlers take from the path and the headers.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code)]
struct Key {
    /// Any 1 to 1,024 bytes, percent-encoded. It may have slashes.
    #[param(min_length = 1)]
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
struct Retry {
    /// The same request with the same such key takes effect once, at whichever replicas it is sent.
    #[param(rename = "Idempotency-Key", nullable = false)]
    idempotency_key: Option<String>,
}

/// axum would insist on UTF-8.
fn key_in(uri: &Uri) -> Bytes {
    percent_decode_str(uri.path().strip_prefix(KEYS).unwrap_or_default()).collect()
}

fn has_revisions(call: &Call) -> bool {
    call.service.changes.verifier.borrow().epoch().parameters.has_second_kv()
}

/// A request that may be repeated must have the same bytes in every epoch.
fn writes_revisions(call: &Call, headers: &HeaderMap) -> bool {
    if !headers.contains_key(IDEMPOTENCY_KEY) {
        return has_revisions(call);
    }
    call.service.reader.chain().store.genesis().origin().parameters.has_second_kv()
}

fn require_revisions(call: &Call) -> Result<(), Failure> {
    call.service.outcomes.require_store()?;
    if has_revisions(call) {
        return Ok(());
    }
    Err(Failure::new(StatusCode::CONFLICT, Kind::Refused, NEEDS_SECOND_KV))
}

fn check(call: &Call, request: &Request) -> Result<(), Failure> {
    call.service.outcomes.require_store()?;
    request.check().map_err(Failure::refused)?;
    if matches!(request, Request::Plain(_)) { Ok(()) } else { require_revisions(call) }
}

async fn execute(call: &Call, request: &Request, headers: &HeaderMap) -> Result<Outcome, Failure> {
    check(call, request)?;
    let transaction = match headers.get(IDEMPOTENCY_KEY) {
        Some(key) => {
            request.with_nonce(*sha256(key.as_bytes()).first_chunk().expect("it has 32 bytes"))
        }
        None => request.to_transaction(),
    };
    let id = TxId::of(&transaction);
    let receipt = call.submit(transaction, false).await?.receipt.unwrap_or_default();
    call.outcome(id, receipt.height).await.map_err(|failure| failure.of_unknown_outcome(id))
}

/// A read-only token can add nothing to the chain, and so reads locally.
async fn read(call: &Call, request: &Request, is_local: Option<bool>) -> Result<Outcome, Failure> {
    if !is_local.unwrap_or(call.access == Access::ReadOnly) {
        return execute(call, request, &HeaderMap::new()).await;
    }
    check(call, request)?;
    let query = QueryRequest { query: request.to_query(), path: String::new() };
    Ok(from_proto(in_time(call.service.query(call.request(query))).await?.outcome))
}

fn conclude(request: Request, outcome: Outcome) -> Result<Json<KeyResult>, Failure> {
    match Conclusion::of(request, outcome).map_err(Failure::refused)? {
        Conclusion::Key(_, result) if result.ok => Ok(Json(result)),
        Conclusion::Key(_, result) => {
            Err(Failure::not_found("the key has no value").with_result(&result))
        }
        Conclusion::Txn(_) => Err(Failure::usage("that is not about one key")),
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Reading {
    /// Answer from this replica's state, which may be stale. The default, for a read-only token.
    local: Option<bool>,
}

/// Read a key
#[utoipa::path(
    get, path = "/v1/kv/{*key}", operation_id = "get_key", params(Key, Reading),
    responses((status = OK, description = "It has a value", body = KeyResult)),
)]
pub async fn get(
    call: Call,
    uri: Uri,
    Query(reading): Query<Reading>,
) -> Result<Json<KeyResult>, Failure> {
    let request = Request::of(Command::Get(key_in(&uri)), None, has_revisions(&call));
    let outcome = read(&call, &request, reading.local).await?;
    conclude(request, outcome)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Lasting {
    /// The key goes after so much block time, such as `10s`.
    #[serde(default, with = "humantime_serde")]
    #[param(value_type = Option<String>, example = "10s")]
    ttl: Option<Duration>,
}

/// Set a key
#[utoipa::path(
    put, path = "/v1/kv/{*key}", operation_id = "put_key", params(Key, Lasting, Retry),
    request_body(content = inline(AnyBytes), content_type = "application/octet-stream"),
    responses((status = OK, description = "It is set", body = KeyResult)),
)]
pub async fn put(
    call: Call,
    uri: Uri,
    Query(Lasting { ttl }): Query<Lasting>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<KeyResult>, Failure> {
    let value = read_body(body, "a value", MAX_VALUE_BYTES).await?;
    let request =
        Request::of(Command::Put(key_in(&uri), value), ttl, writes_revisions(&call, &headers));
    let outcome = execute(&call, &request, &headers).await?;
    conclude(request, outcome)
}

/// Remove a key
#[utoipa::path(
    delete, path = "/v1/kv/{*key}", operation_id = "delete_key", params(Key, Retry),
    responses((status = OK, description = "With the value that it had, if any", body = KeyResult)),
)]
pub async fn delete(call: Call, uri: Uri, headers: HeaderMap) -> Result<Json<KeyResult>, Failure> {
    let request =
        Request::of(Command::Delete(key_in(&uri)), None, writes_revisions(&call, &headers));
    let outcome = execute(&call, &request, &headers).await?;
    conclude(request, outcome)
}

/// Run a transaction over several keys
///
/// If a condition fails, the answer has the status 409 and the results of `else`.
#[utoipa::path(
    post, path = "/v1/kv", params(Retry), request_body = TxnJson,
    responses((status = OK, description = "All conditions held", body = TxnResult)),
)]
pub async fn transact(
    call: Call,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<TxnResult>, Failure> {
    let json = read_body(body, "a request", MAX_TXN_JSON_BYTES).await?;
    let txn: TxnJson = serde_json::from_slice(&json)
        .map_err(|why| Failure::usage(format!("the body is not a transaction in JSON: {why}")))?;
    let request = Request::Txn(txn.into_txn().map_err(Failure::usage)?);
    let result = TxnResult::from(
        &answer(execute(&call, &request, &headers).await?).map_err(Failure::refused)?,
    );
    if !result.ok {
        let failure =
            Failure::new(StatusCode::CONFLICT, Kind::CompareFailed, "a condition does not hold");
        return Err(failure.with_result(&result));
    }
    Ok(Json(result))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Paging {
    prefix: Option<String>,
    /// The last key of the page before.
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u32>,
    /// Those two keys are given as hex.
    hex: Option<bool>,
    /// Answer from this replica's state, which may be stale. The default, for a read-only token.
    local: Option<bool>,
}

/// List a page of keys, in order
#[utoipa::path(
    get, path = "/v1/kv", params(Paging),
    responses((status = OK, description = "The page", body = Listing)),
)]
pub async fn list(call: Call, Query(paging): Query<Paging>) -> Result<Json<Listing>, Failure> {
    let bytes = |text| given(text, paging.hex == Some(true)).map_err(Failure::usage);
    let (prefix, after) =
        (bytes(paging.prefix.unwrap_or_default())?, paging.after.map(bytes).transpose()?);
    let listing = Operation::list(prefix, after, paging.limit.unwrap_or(MAX_PAGE_ENTRIES));
    let outcome = read(&call, &Request::Txn(Txn::new().then(listing)), paging.local).await?;
    Ok(Json(Listing::from(&answer(outcome).map_err(Failure::refused)?)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Watch {
    prefix: Option<String>,
    /// The first height. Without it, that of the next block.
    from: Option<u64>,
    /// The last height. Without it, the stream never ends.
    to: Option<u64>,
    /// The prefix is given as hex.
    hex: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct WatchEvent {
    /// All changes up to this height have now been shown.
    through: u64,
    changes: Vec<ChangeJson>,
}

/// Follow the changes of some keys, as server-sent events
///
/// Each event is a `WatchEvent`. One without changes says how far the watch has got.
#[utoipa::path(
    get, path = "/v1/changes",
    params(Watch, ("Last-Event-ID" = Option<String>, Header, nullable = false, description = "Go on after this event, in place of `from`")),
    responses((status = OK, description = "The events", body = events::Event, content_type = "text/event-stream")),
)]
pub async fn watch(
    call: Call,
    Query(watch): Query<Watch>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    require_revisions(&call)?;
    let outcomes = call.service.outcomes.for_client(&call.account, ReadKind::Stream);
    let (from, after_revision) = match last_event_id(&headers) {
        Some(id) => resume_after(id).ok_or_else(unknown_event_id)?,
        None => (watch.from.unwrap_or(outcomes.executed.get().next().0).max(1), 0),
    };
    outcomes.reader.or_stop(outcomes.reader.chain().store.require_retained(Height(from)))?;
    let prefix =
        given(watch.prefix.unwrap_or_default(), watch.hex == Some(true)).map_err(Failure::usage)?;
    let last = watch.to.unwrap_or(u64::MAX);
    let mut request = GetChangesRequest { prefix, from, to: 0, after_revision };
    let events = async_stream::try_stream! {
        while request.from <= last {
            outcomes.executed.reach(Height(request.from)).await;
            request.to = outcomes.executed.get().0.min(last);
            let page = outcomes.changes(request.clone()).await?;
            page.advance(&mut request);
            yield event(&page, request.after_revision);
        }
    };
    Ok(events::respond(
        call.service.streams.subscribers.admit(call.connection, events)?.into_inner(),
    ))
}

fn event(page: &Changes, revision: u64) -> String {
    let event = WatchEvent {
        through: page.through,
        changes: page.changes.iter().map(Into::into).collect(),
    };
    format!(
        "{}{}{END_OF_EVENT}",
        begin_event(format_args!("{}-{revision}", page.through)),
        json!(event)
    )
}

/// The next height, and the last revision that has been shown.
fn resume_after(id: &str) -> Option<(u64, u64)> {
    let (through, revision) = id.split_once('-')?;
    Some((through.parse::<u64>().ok()?.checked_add(1)?, revision.parse().ok()?))
}
