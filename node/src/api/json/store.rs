//! `/v1/kv`, and how any request reaches the store.

use axum::{
    Json,
    body::Body,
    extract::Query,
    http::{HeaderMap, StatusCode, Uri},
};
use serde::Deserialize;
use suprabft_application::Outcome;
use suprabft_chain::TxId;
use suprabft_crypto::sha256;
use suprabft_kv::{
    MAX_PAGE_ENTRIES, NO_STORE, Operation, Request, Txn, answer,
    json::{Listing, Source, TxnJson, TxnResult},
};
use suprabft_proto::{QueryRequest, SubmitRequest, chain_server::Chain};
use tonic::Status;
use utoipa::IntoParams;

use super::{
    call::{Call, from_proto, outcome_in, read_body},
    failure::{Failure, Kind},
    preconditions::{Preconditions, Resource},
    query::{NoParameters, bytes_in},
};
use crate::setup::guard::Access;

const MAX_TXN_JSON_BYTES: usize = 4 << 20;
const IDEMPOTENCY_KEY: &str = "idempotency-key";

/// It only describes the header.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
pub struct Retry {
    /// The same request with the same such key takes effect once, at whichever replicas it is sent.
    #[param(rename = "Idempotency-Key", nullable = false)]
    idempotency_key: Option<String>,
}

fn check(call: &Call, request: &Request) -> Result<(), Failure> {
    if !call.service.is_store {
        return Err(Status::failed_precondition(NO_STORE).into());
    }
    request.check().map_err(Failure::refused)
}

pub async fn execute(
    call: &Call,
    request: &Request,
    headers: &HeaderMap,
) -> Result<(Outcome, Source), Failure> {
    check(call, request)?;
    let transaction = match headers.get(IDEMPOTENCY_KEY) {
        // Requests that were meant to differ would all share it, and only the first take effect.
        Some(key) if key.is_empty() => return Err(Failure::usage("Idempotency-Key is empty")),
        Some(key) => {
            request.with_nonce(*sha256(key.as_bytes()).first_chunk().expect("it has 32 bytes"))
        }
        None => request.to_transaction(),
    };
    let id = TxId::of(&transaction);
    let request = SubmitRequest { data: transaction, outcome: true, ..SubmitRequest::default() };
    Ok(outcome_in(id, call.submit(request).await?.receipt.unwrap_or_default()))
}

/// A read-only token can add nothing to the chain, and so reads locally.
pub async fn read(
    call: &Call,
    request: &Request,
    is_local: Option<bool>,
) -> Result<(Outcome, Source), Failure> {
    if !is_local.unwrap_or(call.access == Access::ReadOnly) {
        return execute(call, request, &HeaderMap::new()).await;
    }
    check(call, request)?;
    let query = QueryRequest { query: request.to_query(), path: String::new() };
    let answer = call.in_time(call.service.query(call.request(query))).await?;
    Ok((from_proto(answer.outcome), Source::default()))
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
    _: Query<NoParameters>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<TxnResult>, Failure> {
    Preconditions::of(&headers)?.require(Resource::Untagged)?;
    let json = read_body(&headers, body, "a request", MAX_TXN_JSON_BYTES).await?;
    let txn: TxnJson = serde_json::from_slice(&json)
        .map_err(|why| Failure::usage(format!("the body is not a transaction in JSON: {why}")))?;
    let request = Request::Txn(txn.into_txn().map_err(Failure::usage)?);
    let (outcome, source) = execute(&call, &request, &headers).await?;
    let result = TxnResult::new(&answer(outcome).map_err(Failure::refused)?, source);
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
    #[expect(dead_code, reason = "`bytes_in` reads it")]
    prefix: Option<String>,
    /// The last key of the page before.
    #[expect(dead_code, reason = "`bytes_in` reads it")]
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
pub async fn list(
    call: Call,
    uri: Uri,
    Query(paging): Query<Paging>,
) -> Result<Json<Listing>, Failure> {
    let prefix = bytes_in(&uri, "prefix", paging.hex)?.unwrap_or_default();
    let after = bytes_in(&uri, "after", paging.hex)?;
    let listing = Operation::list(prefix, after, paging.limit.unwrap_or(MAX_PAGE_ENTRIES));
    let (outcome, source) =
        read(&call, &Request::Txn(Txn::new().then(listing)), paging.local).await?;
    Ok(Json(Listing::new(&answer(outcome).map_err(Failure::refused)?, source)))
}
