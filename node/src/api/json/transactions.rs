//! `/v1/transactions`.

use axum::{
    Json,
    body::Body,
    extract::{Path, Query},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{Archive, Epoch, Height, MAX_TRANSACTION_BYTES, TxId};
use suprabft_kv::{
    Request,
    json::{OutcomeJson, outcome_json},
};
use suprabft_proto::{
    GetTransactionProofRequest, GetTransactionRequest, GetTransactionResponse, Receipt,
    SubmitRequest, TransactionStatus, chain_server::Chain,
};
use utoipa::{IntoParams, ToSchema};

use super::{
    call::{Call, is_certified, outcome_in, read_body},
    failure::Failure,
    preconditions::{Preconditions, Resource},
    query::NoParameters,
};
use crate::fairness::ReadKind;

/// Any bytes, whatever the content type says.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct AnyBytes(#[expect(dead_code, reason = "it is only described")] Vec<u8>);

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ReceiptStatus {
    Committed,
    Accepted,
    Pending,
    Expired,
    Unknown,
}

/// `height`, `index`, `block` and `repeat` are there once it has committed.
#[derive(Serialize, ToSchema)]
#[schema(as = Receipt)]
pub struct ReceiptJson {
    #[schema(inline)]
    status: ReceiptStatus,
    /// The SHA-256 of the transaction.
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    height: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    block: Option<String>,
    /// An earlier submission of the same bytes was delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    repeat: Option<bool>,
    /// Validators have certified it. Only the transaction's proof shows that without trust in the replica.
    verified: bool,
}

impl ReceiptJson {
    fn new(status: ReceiptStatus, id: &[u8], receipt: Option<Receipt>) -> Self {
        Self {
            status,
            id: hex::encode(id),
            height: receipt.as_ref().map(|receipt| receipt.height),
            index: receipt.as_ref().map(|receipt| receipt.index),
            repeat: receipt.as_ref().map(|receipt| receipt.repeat),
            verified: receipt.as_ref().is_some_and(|receipt| is_certified(receipt.version)),
            block: receipt.map(|receipt| hex::encode(receipt.block)),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Waiting {
    /// With `false`, the answer comes once this replica has synced the transaction.
    wait: Option<bool>,
}

/// Submit a transaction. Sending the same bytes again returns the first receipt
#[utoipa::path(
    post, path = "/v1/transactions", params(Waiting),
    request_body(content = inline(AnyBytes), content_type = "application/octet-stream"),
    responses(
        (status = OK, description = "It has committed", body = ReceiptJson),
        (status = ACCEPTED, description = "It will be offered until it commits", body = ReceiptJson),
    ),
)]
pub async fn submit(
    call: Call,
    Query(waiting): Query<Waiting>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    Preconditions::of(&headers)?.require(Resource::Absent)?;
    let data = read_body(&headers, body, "a transaction", MAX_TRANSACTION_BYTES).await?;
    let no_wait = waiting.wait == Some(false);
    let answer = call.submit(SubmitRequest { data, no_wait, ..SubmitRequest::default() }).await?;
    let (code, status) = match answer.receipt {
        Some(_) => (StatusCode::OK, ReceiptStatus::Committed),
        None => (StatusCode::ACCEPTED, ReceiptStatus::Accepted),
    };
    Ok((code, Json(ReceiptJson::new(status, &answer.id, answer.receipt))).into_response())
}

#[derive(Deserialize, IntoParams)]
pub struct Named {
    /// The SHA-256 of the transaction.
    #[param(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    id: TxId,
}

async fn look_up(call: &Call, id: TxId, outcome: bool) -> Result<GetTransactionResponse, Failure> {
    let request = GetTransactionRequest { id: id.into(), prove: false, outcome };
    call.in_time(call.service.get_transaction(call.request(request))).await
}

/// Say whether a transaction is committed, pending or expired
#[utoipa::path(
    get, path = "/v1/transactions/{id}", params(Named),
    responses((status = OK, description = "This replica knows of it", body = ReceiptJson)),
)]
pub async fn transaction(
    call: Call,
    Path(Named { id }): Path<Named>,
    _: Query<NoParameters>,
) -> Result<Json<ReceiptJson>, Failure> {
    let found = look_up(&call, id, false).await?;
    let status = match found.status() {
        TransactionStatus::Committed => ReceiptStatus::Committed,
        TransactionStatus::Pending => ReceiptStatus::Pending,
        TransactionStatus::Expired => ReceiptStatus::Expired,
        TransactionStatus::Unknown => {
            let unknown = Failure::not_found("this replica knows of no such transaction");
            return Err(unknown.with_result(&ReceiptJson::new(
                ReceiptStatus::Unknown,
                &id.0,
                None,
            )));
        }
    };
    Ok(Json(ReceiptJson::new(status, &id.0, found.receipt)))
}

/// Get a proof that `suprabft verify` checks with the genesis file alone
#[utoipa::path(
    get, path = "/v1/transactions/{id}/proof", params(Named),
    responses((status = OK, description = "`id`, `height`, and the encoding under the protocol's name", body = Object)),
)]
pub async fn proof(
    call: Call,
    Path(Named { id }): Path<Named>,
    _: Query<NoParameters>,
) -> Result<Response, Failure> {
    let request = GetTransactionProofRequest { id: id.into() };
    let found = call.in_time(call.service.get_transaction_proof(call.request(request))).await?;
    let claim = Claim::of_transaction(found.data, found.receipt.unwrap_or_default());
    let read_epochs = move |chain: &crate::chain::Chain| {
        (0..found.epoch)
            .filter_map(|epoch| chain.store.epoch_proof(Epoch(epoch)).transpose())
            .collect()
    };
    let epochs = call.reader(ReadKind::Lookup).read(read_epochs).await?;
    let proof = ProofFile { epochs, claim: claim.map_err(Failure::not_found)? };
    Ok(([(header::CONTENT_TYPE, "application/json")], proof.to_string()).into_response())
}

/// Show what the application has made of a transaction
///
/// For a request to the key-value store, that is the answer which the request itself gets.
#[utoipa::path(
    get, path = "/v1/transactions/{id}/outcome", params(Named),
    responses((status = OK, description = "It has been executed", body = OutcomeJson)),
)]
pub async fn outcome(
    call: Call,
    Path(Named { id }): Path<Named>,
    _: Query<NoParameters>,
) -> Result<Json<Value>, Failure> {
    let not_yet = || {
        Failure::not_found("it is not known to have committed, and still may")
            .of_unknown_outcome(id)
    };
    let receipt = look_up(&call, id, true).await?.receipt.ok_or_else(not_yet)?;
    let mut request = None;
    if call.service.is_store {
        let (height, index) = (Height(receipt.height), receipt.index);
        let read = move |chain: &crate::chain::Chain| {
            chain.block(height)?.transaction(&chain.store, index)
        };
        let data = call.reader(ReadKind::Lookup).read(read).await?;
        request = data.and_then(|data| Request::from_transaction(&data)?.ok());
    }
    let (outcome, source) = outcome_in(id, receipt);
    Ok(Json(outcome_json(request, outcome, source)))
}
