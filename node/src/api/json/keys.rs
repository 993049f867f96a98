//! `/v1/kv/KEY`: reading and writing one key, with its revision as the entity tag.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::Query,
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use suprabft_application::Outcome;
use suprabft_kv::{
    Command, Condition, MAX_VALUE_BYTES, Operation, Request, answer,
    json::{Conclusion, KeyResult, Source},
};
use utoipa::IntoParams;

use super::{
    call::{Call, read_body},
    failure::{Failure, Kind},
    preconditions::{self, Preconditions, Resource, entity_tag},
    query::from_hex_if,
    store::{Retry, execute, read},
    transactions::AnyBytes,
};

const KEYS: &str = "/v1/kv/";
/// Of a conditional write whose key keeps changing.
const ATTEMPTS: usize = 8;
/// No key has it.
const NO_REVISION: u64 = u64::MAX;

/// These two only describe what the handlers take from the path and the headers.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code)]
struct Key {
    /// Any 1 to 1,024 bytes, percent-encoded or as hex. It may have slashes.
    #[param(min_length = 1)]
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
struct Conditional {
    /// Only if the key has one of these revisions, each in quotes. With `*`, only if it exists.
    #[param(rename = "If-Match", nullable = false)]
    if_match: Option<String>,
    /// Only if the key has none of these revisions. With `*`, only if it does not exist.
    #[param(rename = "If-None-Match", nullable = false)]
    if_none_match: Option<String>,
}

/// axum would insist on UTF-8.
fn key_in(uri: &Uri, is_hex: Option<bool>) -> Result<Bytes, Failure> {
    let encoded = uri.path().strip_prefix(KEYS).unwrap_or_default();
    from_hex_if(is_hex, percent_decode_str(encoded).collect())
}

fn conclude(request: Request, (outcome, source): (Outcome, Source)) -> Result<KeyResult, Failure> {
    match Conclusion::of(request, outcome, source).map_err(Failure::refused)? {
        Conclusion::Key(_, result) => Ok(result),
        Conclusion::Txn(_) => Err(Failure::usage("that is not about one key")),
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Reading {
    /// Answer from this replica's state, which may be stale. The default, for a read-only token.
    local: Option<bool>,
    /// The key is given as hex.
    hex: Option<bool>,
}

/// Read a key
#[utoipa::path(
    get, path = "/v1/kv/{*key}", operation_id = "get_key", params(Key, Reading, Conditional),
    responses(
        (status = OK, description = "It has a value, and its revision is the `ETag`", body = KeyResult),
        (status = NOT_MODIFIED, description = "It matches `If-None-Match`"),
    ),
)]
pub async fn get(
    call: Call,
    uri: Uri,
    Query(reading): Query<Reading>,
) -> Result<Response, Failure> {
    let command = Command::Get(key_in(&uri, reading.hex)?);
    let request = Request::of(command, None);
    let outcome = read(&call, &request, reading.local).await?;
    let result = conclude(request, outcome)?;
    if !result.ok {
        return Err(Failure::not_found("the key has no value").with_result(&result));
    }
    Ok((result.revision.map(entity_tag), Json(result)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Putting {
    /// The key goes after so much block time, such as `10s`.
    #[serde(default, with = "humantime_serde")]
    #[param(value_type = Option<String>, example = "10s")]
    ttl: Option<Duration>,
    /// The key is given as hex. The body is still the value's own bytes.
    hex: Option<bool>,
}

/// Set a key
#[utoipa::path(
    put, path = "/v1/kv/{*key}", operation_id = "put_key", params(Key, Putting, Conditional, Retry),
    request_body(content = inline(AnyBytes), content_type = "application/octet-stream"),
    responses((status = OK, description = "It is set, and its revision is the `ETag`", body = KeyResult)),
)]
pub async fn put(
    call: Call,
    uri: Uri,
    Query(Putting { ttl, hex }): Query<Putting>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let key = key_in(&uri, hex)?;
    let value = read_body(&headers, body, "a value", MAX_VALUE_BYTES).await?;
    let result = write(&call, Command::Put(key, value), ttl, &headers).await?;
    let tag = result.revision.map(entity_tag);
    Ok((tag, respond_to_write(result)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Deleting {
    /// The key is given as hex.
    hex: Option<bool>,
}

/// Remove a key
#[utoipa::path(
    delete, path = "/v1/kv/{*key}", operation_id = "delete_key", params(Key, Deleting, Conditional, Retry),
    responses((status = OK, description = "With the value that it had, if any", body = KeyResult)),
)]
pub async fn delete(
    call: Call,
    uri: Uri,
    Query(Deleting { hex }): Query<Deleting>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let result = write(&call, Command::Delete(key_in(&uri, hex)?), None, &headers).await?;
    let tag = result.revision.filter(|_| !result.ok).map(entity_tag);
    Ok((tag, respond_to_write(result)).into_response())
}

fn respond_to_write(result: KeyResult) -> Result<Json<KeyResult>, Failure> {
    if result.ok { Ok(Json(result)) } else { Err(preconditions::failed().with_result(&result)) }
}

/// If a precondition fails, the result is not `ok`, and has the key as it is.
async fn write(
    call: &Call,
    command: Command,
    ttl: Option<Duration>,
    headers: &HeaderMap,
) -> Result<KeyResult, Failure> {
    let preconditions = Preconditions::of(headers)?;
    let command = match command {
        _ if preconditions == Preconditions::NONE => command,
        Command::Put(key, value) if preconditions == Preconditions::IF_ABSENT => {
            Command::Swap(key, None, value)
        }
        _ => return write_if(call, &preconditions, command, ttl, headers).await,
    };
    let request = Request::of(command, ttl);
    let outcome = execute(call, &request, headers).await?;
    conclude(request, outcome)
}

/// The test and the write are one transaction.
///
/// A transaction cannot test for "one of these revisions" or "not that one". It tests for one
/// revision that satisfies the preconditions, and otherwise returns the key. If the key's revision
/// satisfies them too, the next transaction tests for that revision.
async fn write_if(
    call: &Call,
    preconditions: &Preconditions,
    command: Command,
    ttl: Option<Duration>,
    headers: &HeaderMap,
) -> Result<KeyResult, Failure> {
    let key = command.key().clone();
    let write = Request::of(command, ttl);
    let mut condition = if *preconditions == Preconditions::IF_PRESENT {
        Condition::Present(key.clone())
    } else {
        Condition::Revision(key.clone(), preconditions.expected_revision().unwrap_or(NO_REVISION))
    };
    for _ in 0..ATTEMPTS {
        let txn = write.clone().into_txn().when(condition).otherwise(Operation::get(key.clone()));
        let outcome = execute(call, &Request::Txn(txn), headers).await?;
        if answer(outcome.0.clone()).map_err(Failure::refused)?.ok {
            return conclude(write, outcome);
        }
        let found = conclude(Request::Single(Command::Get(key.clone()), None), outcome)?;
        let revision = found.revision.unwrap_or(0);
        if !preconditions.hold_for(Resource::at(revision)) {
            return Ok(KeyResult { ok: false, ..found });
        }
        condition = Condition::Revision(key.clone(), revision);
    }
    let message = "the key has changed during each attempt, so nothing was done";
    Err(Failure::new(StatusCode::CONFLICT, Kind::CompareFailed, message))
}
