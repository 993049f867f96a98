//! `/v1/transactions`.

use axum::{
    Json,
    body::Body,
    extract::{Path, Query},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{Archive, Epoch, Height, MAX_TRANSACTION_BYTES, ReceiptsProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{
    Request,
    json::{Conclusion, OutcomeJson, TxnResult},
};
use suprabft_proto::{
    GetTransactionProofRequest, GetTransactionRequest, GetTransactionResponse, Receipt,
    TransactionStatus, chain_server::Chain,
};
use utoipa::{IntoParams, ToSchema};

use super::{
    call::{Call, read_body},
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

/// The last three are there once it has committed.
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
}

impl ReceiptJson {
    fn new(status: ReceiptStatus, id: &[u8], receipt: Option<Receipt>) -> Self {
        Self {
            status,
            id: hex::encode(id),
            height: receipt.as_ref().map(|receipt| receipt.height),
            index: receipt.as_ref().map(|receipt| receipt.index),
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
    let answer = call.submit(data, waiting.wait == Some(false)).await?;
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

async fn look_up(call: &Call, id: TxId) -> Result<GetTransactionResponse, Failure> {
    let request = GetTransactionRequest { id: id.into(), prove: false };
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
    let found = look_up(&call, id).await?;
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
    responses((status = OK, description = "`id`, `height`, and the layout under the protocol's name", body = Object)),
)]
pub async fn proof(
    call: Call,
    Path(Named { id }): Path<Named>,
    _: Query<NoParameters>,
) -> Result<Response, Failure> {
    let request = GetTransactionProofRequest { id: id.into() };
    let found = call.in_time(call.service.get_transaction_proof(call.request(request))).await?;
    let encoding =
        found.receipt.and_then(|receipt| receipt.proof).unwrap_or_default().into_encoding();
    let receipt = ReceiptsProof::decode(encoding).map_err(Failure::not_found)?;
    let read_epochs = move |chain: &crate::chain::Chain| {
        (0..found.epoch)
            .filter_map(|epoch| chain.store.epoch_proof(Epoch(epoch)).transpose())
            .collect()
    };
    let epochs = call.reader(ReadKind::Lookup).read(read_epochs).await?;
    let proof = ProofFile { epochs, claim: Claim::Transaction(id, receipt) };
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
    let height = look_up(&call, id).await?.receipt.ok_or_else(not_yet)?.height;
    let outcome = call.outcome(id, height).await?;
    let conclusion = request_to_store(&call, id, height)
        .await?
        .map(|request| Conclusion::of(request, outcome.clone()));
    Ok(Json(match conclusion {
        Some(Ok(Conclusion::Key(_, result))) => json!(result),
        Some(Ok(Conclusion::Txn(answer))) => json!(TxnResult::from(&answer)),
        Some(Err(_)) | None => json!(OutcomeJson::from(outcome)),
    }))
}

async fn request_to_store(call: &Call, id: TxId, height: u64) -> Result<Option<Request>, Failure> {
    if !call.service.outcomes.is_built_in {
        return Ok(None);
    }
    let read = move |chain: &crate::chain::Chain| {
        let block = chain.block(Height(height))?;
        let all =
            chain.store.while_retained(Height(height), || block.transactions(&chain.store))?;
        let found = all.into_iter().find(|(other, _)| *other == id);
        Ok(found.and_then(|(_, data)| Request::from_transaction(&data)?.ok()))
    };
    Ok(call.reader(ReadKind::Lookup).read(read).await?)
}
