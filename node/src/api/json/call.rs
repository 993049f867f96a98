//! What each handler gets: the service, and what the gate has found out about its caller.

use std::{
    convert::Infallible,
    sync::{Arc, Weak},
    time::Duration,
};

use axum::{
    body::Body,
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use bytes::Bytes;
use futures::StreamExt;
use suprabft_chain::TxId;
use suprabft_net::listener::Place;
use suprabft_proto::{GetOutcomesRequest, SubmitRequest, SubmitResponse, chain_server::Chain};
use tokio::time::timeout;
use tonic::{Request, Status};

use super::failure::{Failure, Kind};
use crate::{
    api::{service::Service, streams::Reply},
    fairness::Account,
    setup::guard::Access,
};

/// HTTP has no deadline of its own. This is within the silence that ends a connection.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Call {
    pub service: Arc<Service>,
    pub access: Access,
    pub connection: Weak<Place>,
    pub account: Arc<Account>,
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
            account: parts.extensions.get().cloned().unwrap_or_default(),
        })
    }
}

impl Call {
    /// As gRPC would have brought it.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.extensions_mut().insert(self.access);
        request.extensions_mut().insert(self.connection.clone());
        request.extensions_mut().insert(self.account.clone());
        request
    }

    pub async fn submit(&self, data: Bytes, no_wait: bool) -> Result<SubmitResponse, Failure> {
        let request = SubmitRequest { data: data.clone(), no_wait, prove: false, sending: None };
        let answer = in_time(self.service.submit(self.request(request))).await;
        answer.map_err(|failure| failure.after_sending(TxId::of(&data)))
    }

    /// Of a transaction that was delivered at `height`.
    pub async fn outcome(
        &self,
        id: TxId,
        height: u64,
    ) -> Result<suprabft_client::Outcome, Failure> {
        let request = GetOutcomesRequest { height, ids: vec![id.into()] };
        let mut outcomes =
            in_time(self.service.get_outcomes(self.request(request))).await?.outcomes;
        Ok(from_proto(outcomes.pop()))
    }
}

pub fn from_proto(outcome: Option<suprabft_proto::Outcome>) -> suprabft_client::Outcome {
    let suprabft_proto::Outcome { failed, data } = outcome.unwrap_or_default();
    if failed { Err(String::from_utf8_lossy(&data).into()) } else { Ok(data) }
}

pub async fn in_time<T>(call: impl Future<Output = Reply<T>>) -> Result<T, Failure> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {PATIENCE:?}"));
    Ok(timeout(PATIENCE, call).await.map_err(late)??.into_inner())
}

/// `what` may have `limit` bytes.
pub async fn read_body(body: Body, what: &str, limit: usize) -> Result<Bytes, Failure> {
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
