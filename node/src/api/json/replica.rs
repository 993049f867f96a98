//! `/v1/status` and `/v1/query`: what one replica says on its own word.

use axum::{Json, extract::Query, http::Uri};
use serde::{Deserialize, Serialize};
use suprabft_api::Status;
use suprabft_kv::json::{OutcomeJson, Source};
use suprabft_proto::{GetStatusRequest, QueryRequest, chain_server::Chain};
use utoipa::{IntoParams, ToSchema};

use super::{
    call::{Call, from_proto},
    failure::Failure,
    query::{NoParameters, bytes_in},
};

#[derive(Serialize, ToSchema)]
pub struct StatusAnswer {
    #[serde(flatten)]
    status: Status,
    /// Always false.
    verified: bool,
}

/// Show where this replica stands, and what is wrong if anything is
#[utoipa::path(get, path = "/v1/status", responses((status = OK, description = "None of it is proved", body = StatusAnswer)))]
pub async fn status(call: Call, _: Query<NoParameters>) -> Result<Json<StatusAnswer>, Failure> {
    let status = call.in_time(call.service.get_status(call.request(GetStatusRequest {}))).await?;
    let status = Status::try_from(status).expect("its own keys have their length");
    Ok(Json(StatusAnswer { status, verified: false }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Question {
    #[expect(dead_code, reason = "`bytes_in` reads it")]
    data: Option<String>,
    /// For an ABCI application.
    #[expect(dead_code, reason = "`bytes_in` reads it")]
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
    uri: Uri,
    Query(question): Query<Question>,
) -> Result<Json<OutcomeJson>, Failure> {
    let query = bytes_in(&uri, "data", question.hex)?.unwrap_or_default();
    let path = bytes_in(&uri, "path", None)?.unwrap_or_default();
    let path = String::from_utf8(path.into()).map_err(|_| Failure::usage("path must be UTF-8"))?;
    let request = QueryRequest { query, path };
    let answer = call.in_time(call.service.query(call.request(request))).await?;
    Ok(Json(OutcomeJson::new(from_proto(answer.outcome), Source::default())))
}
