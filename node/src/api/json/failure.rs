//! Errors, with the kinds that the command line has.

use axum::{
    Json,
    body::to_bytes,
    extract::Request,
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::{Map, Value, json};
use suprabft_chain::TxId;
use suprabft_proto::{EARLIEST_HEIGHT, recovery};
use tonic::{Code, Status};
use utoipa::ToSchema;

const LONGEST_REJECTION: usize = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The request may have taken effect, or may yet.
    UnknownOutcome,
    /// Nothing was taken. Try again, or another replica.
    Unreachable,
    Refused,
    TimedOut,
    NotFound,
    Pruned,
    CompareFailed,
    Restarted,
    Usage,
}

#[derive(Serialize, ToSchema)]
struct Error {
    kind: Kind,
    message: String,
    /// Of the transaction to look up, after an unknown outcome.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    id: Option<TxId>,
    /// What this replica still has, if the rest is pruned.
    #[serde(skip_serializing_if = "Option::is_none")]
    earliest_height: Option<u64>,
}

/// It also has the fields of whatever else there is to show.
#[derive(Serialize, ToSchema)]
pub struct Failure {
    #[serde(skip)]
    code: StatusCode,
    #[serde(flatten)]
    #[schema(ignore)]
    result: Box<Map<String, Value>>,
    error: Error,
}

impl Failure {
    pub fn new(code: StatusCode, kind: Kind, message: impl ToString) -> Self {
        let error = Error { kind, message: message.to_string(), id: None, earliest_height: None };
        Self { code, result: Box::default(), error }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Kind::Usage, message)
    }

    pub fn refused(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Kind::Refused, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, Kind::NotFound, message)
    }

    pub fn with_result(mut self, result: &impl Serialize) -> Self {
        if let Value::Object(fields) = json!(result) {
            *self.result = fields;
        }
        self
    }

    /// For a call that has submitted `id`, and that this replica may have taken.
    pub fn after_sending(self, id: TxId) -> Self {
        let may_be_taken = [StatusCode::SERVICE_UNAVAILABLE, StatusCode::GATEWAY_TIMEOUT];
        if may_be_taken.contains(&self.code) { self.of_unknown_outcome(id) } else { self }
    }

    pub fn of_unknown_outcome(mut self, id: TxId) -> Self {
        (self.error.kind, self.error.id) = (Kind::UnknownOutcome, Some(id));
        self
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let text = |name| status.metadata().get(name).and_then(|value| value.to_str().ok());
        let earliest_height = text(EARLIEST_HEIGHT).and_then(|height| height.parse().ok());
        let (code, kind) = match status.code() {
            _ if earliest_height.is_some() => (StatusCode::GONE, Kind::Pruned),
            _ if text(recovery::OUTDATED) == Some(recovery::CLIENT) => {
                (StatusCode::CONFLICT, Kind::Restarted)
            }
            Code::InvalidArgument => (StatusCode::BAD_REQUEST, Kind::Refused),
            Code::Unauthenticated => (StatusCode::UNAUTHORIZED, Kind::Refused),
            Code::PermissionDenied => (StatusCode::FORBIDDEN, Kind::Refused),
            Code::NotFound | Code::OutOfRange => (StatusCode::NOT_FOUND, Kind::NotFound),
            Code::FailedPrecondition => (StatusCode::CONFLICT, Kind::Refused),
            Code::ResourceExhausted => (StatusCode::TOO_MANY_REQUESTS, Kind::Unreachable),
            Code::DeadlineExceeded => (StatusCode::GATEWAY_TIMEOUT, Kind::TimedOut),
            _ => (StatusCode::SERVICE_UNAVAILABLE, Kind::Unreachable),
        };
        let mut failure = Self::new(code, kind, status.message());
        failure.error.earliest_height = earliest_height;
        failure
    }
}

impl From<crate::error::Unavailable> for Failure {
    fn from(reason: crate::error::Unavailable) -> Self {
        Status::from(reason).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.code, Json(&self)).into_response();
        let advice = match self.code {
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, r#"Bearer realm="suprabft""#))
            }
            StatusCode::UNSUPPORTED_MEDIA_TYPE => Some((header::ACCEPT_ENCODING, "identity")),
            // Not after an unknown outcome, when a client that retried by itself could write twice.
            _ if self.error.kind == Kind::Unreachable => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

/// The layers that gRPC shares answer with its statuses, and axum rejects in plain text.
pub async fn translate(request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    if let Some(status) = Status::from_header_map(response.headers()) {
        return Failure::from(status).into_response();
    }
    let is_json =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|it| it == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (head, body) = response.into_parts();
    let text = to_bytes(body, LONGEST_REJECTION).await.unwrap_or_default();
    let message = if text.is_empty() {
        format!("{}; /v1/openapi.json lists each route and its methods", head.status).into()
    } else {
        String::from_utf8_lossy(&text)
    };
    Failure::new(head.status, Kind::Usage, message).into_response()
}
