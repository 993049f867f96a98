//! What each handler gets: the service, and what the gate has found out about its caller.

use std::{
    convert::Infallible,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use axum::{
    body::Body,
    extract::FromRequestParts,
    http::{HeaderMap, StatusCode, header, request::Parts},
};
use bytes::Bytes;
use futures::StreamExt;
use suprabft_application::Outcome;
use suprabft_chain::{FIRST_BLOCK_VERSION, TxId};
use suprabft_kv::json::Source;
use suprabft_net::listener::ConnectionSlot;
use suprabft_proto::{Receipt, SubmitRequest, SubmitResponse, chain_server::Chain};
use suprabft_storage::StoredOutcome;
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Status};

use super::failure::{Failure, Kind};
use crate::{
    api::{service::Service, streams::Reply},
    chain::Reader,
    fairness::{ClientCall, ReadKind},
    setup::guard::Access,
};

/// For all the waits of one call together. It is within the silence that ends a connection, and
/// within the minute that nginx waits by default.
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Call {
    pub service: Arc<Service>,
    pub access: Access,
    pub connection: Weak<ConnectionSlot>,
    pub client: Arc<ClientCall>,
    /// The first wait sets it.
    deadline: OnceLock<Instant>,
}

impl FromRequestParts<Arc<Service>> for Call {
    type Rejection = Infallible;

    async fn from_request_parts(
        parts: &mut Parts,
        service: &Arc<Service>,
    ) -> Result<Self, Infallible> {
        Ok(Self {
            service: service.clone(),
            access: parts.extensions.get().copied().unwrap_or(Access::ReadOnly),
            connection: parts.extensions.get().cloned().unwrap_or_default(),
            client: parts.extensions.get().cloned().expect("the budget's layer has put it there"),
            deadline: OnceLock::new(),
        })
    }
}

impl Call {
    /// As gRPC would have brought it.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.extensions_mut().insert(self.access);
        request.extensions_mut().insert(self.connection.clone());
        request.extensions_mut().insert(self.client.clone());
        request
    }

    /// One whose reads count against the caller's connection.
    pub fn reader(&self, kind: ReadKind) -> Reader {
        self.service.reader.for_client(self.client.clone(), kind)
    }

    pub async fn in_time<T>(&self, call: impl Future<Output = Reply<T>>) -> Result<T, Failure> {
        let deadline = *self.deadline.get_or_init(|| Instant::now() + TIMEOUT);
        let late = |_| Status::deadline_exceeded(format!("no answer within {TIMEOUT:?}"));
        Ok(timeout_at(deadline, call).await.map_err(late)??.into_inner())
    }

    pub async fn submit(&self, request: SubmitRequest) -> Result<SubmitResponse, Failure> {
        let data = request.data.clone();
        let answer = self.in_time(self.service.submit(self.request(request))).await;
        answer.map_err(|failure| failure.after_sending(TxId::of(&data)))
    }
}

pub fn from_proto(outcome: Option<suprabft_proto::Outcome>) -> Outcome {
    let suprabft_proto::Outcome { failed, data } = outcome.unwrap_or_default();
    StoredOutcome { failed, data }.into()
}

/// Whether validators have certified the results of a block of this `version`.
pub fn is_certified(version: u32) -> bool {
    version > FIRST_BLOCK_VERSION.into()
}

/// For a receipt that was asked to have the outcome.
pub fn outcome_in(id: TxId, receipt: Receipt) -> (Outcome, Source) {
    (from_proto(receipt.outcome), Source { id: Some(id), verified: is_certified(receipt.version) })
}

/// `what` may have `limit` bytes.
pub async fn read_body(
    headers: &HeaderMap,
    body: Body,
    what: &str,
    limit: usize,
) -> Result<Bytes, Failure> {
    require_plain_and_whole(headers)?;
    let mut chunks = body.into_data_stream();
    let mut whole = Vec::new();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| Status::from_error(error.into_inner()))?;
        if whole.len() + chunk.len() > limit {
            let rule = format!("{what} has at most {limit} bytes");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, Kind::Refused, rule));
        }
        whole.extend_from_slice(&chunk);
    }
    Ok(whole.into())
}

/// A body that is compressed, or only a part, would otherwise be stored as if it were the value.
fn require_plain_and_whole(headers: &HeaderMap) -> Result<(), Failure> {
    let is_only = |name, coding: &str| {
        headers.get_all(name).iter().all(|it| it.as_bytes().eq_ignore_ascii_case(coding.as_bytes()))
    };
    if !is_only(header::CONTENT_ENCODING, "identity") {
        let rule = "send the body without a Content-Encoding";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, Kind::Usage, rule));
    }
    if !is_only(header::TRANSFER_ENCODING, "chunked") {
        let rule = "the only Transfer-Encoding is chunked";
        return Err(Failure::new(StatusCode::NOT_IMPLEMENTED, Kind::Usage, rule));
    }
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(Failure::usage("send the whole body, without a Content-Range"));
    }
    Ok(())
}
