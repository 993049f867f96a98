//! `/v1/status` and `/v1/query`: what one replica says on its own word.

use axum::{Json, extract::Query};
use serde::Deserialize;
use suprabft_client::{
    Status,
    kv::json::{OutcomeJson, given},
};
use suprabft_proto::{GetStatusRequest, QueryRequest, chain_server::Chain};
use utoipa::IntoParams;

use super::{
    call::{Call, from_proto, in_time},
    failure::Failure,
};

/// Show where this replica stands, and what is wrong if anything is
#[utoipa::path(get, path = "/v1/status", responses((status = OK, description = "None of it is proved", body = Status)))]
pub async fn status(call: Call) -> Result<Json<Status>, Failure> {
    let status = in_time(call.service.get_status(call.request(GetStatusRequest {}))).await?;
    Ok(Json(Status::from_proto(status).expect("its own keys have their length")))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Question {
    data: Option<String>,
    /// For an ABCI application.
    path: Option<String>,
    /// The data is given as hex.
    hex: Option<bool>,
}

/// Ask this replica's application, whose state may lag
#[utoipa::path(
    get, path = "/v1/query", params(Question),
    responses((status = OK, description = "Its answer, or its reason for giving none", body = OutcomeJson)),
)]
pub async fn query(
    call: Call,
    Query(question): Query<Question>,
) -> Result<Json<OutcomeJson>, Failure> {
    let query = given(question.data.unwrap_or_default(), question.hex == Some(true))
        .map_err(Failure::usage)?;
    let request = QueryRequest { query, path: question.path.unwrap_or_default() };
    Ok(Json(from_proto(in_time(call.service.query(call.request(request))).await?.outcome).into()))
}
