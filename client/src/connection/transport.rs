//! The HTTP/2 channel to one endpoint, and what the heads of its responses show.
//!
//! tonic reports a web server's page, a replica's refusal and its own errors all as a `Status`.
//! Here they can still be told apart without reading a message.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use http_body_util::BodyExt;
use tonic::{
    Code, Status,
    body::Body,
    codegen::http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE},
    transport::Channel,
};
use tower::{BoxError, Service};

use crate::error::{NotGrpc, SENT_BY_REPLICA};

#[derive(Clone)]
pub(crate) struct Transport {
    channel: Channel,
    seen: Arc<Seen>,
}

#[derive(Default)]
struct Seen {
    is_client_port: AtomicBool,
    rejects_token: AtomicBool,
}

impl Transport {
    pub fn new(channel: Channel) -> Self {
        Self { channel, seen: Arc::default() }
    }

    /// Whether the endpoint has ever answered a call as a replica's client port does.
    pub fn is_client_port(&self) -> bool {
        self.seen.is_client_port.load(Relaxed)
    }

    /// Whether its latest response said that the token is wrong or missing.
    pub fn rejects_token(&self) -> bool {
        self.seen.rejects_token.load(Relaxed)
    }
}

impl Service<Request<Body>> for Transport {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.channel.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let response = self.channel.call(request);
        let seen = self.seen.clone();
        Box::pin(async move { Ok(seen.inspect(response.await?)?) })
    }
}

impl Seen {
    fn inspect(&self, mut response: Response<Body>) -> Result<Response<Body>, NotGrpc> {
        prepare_status(response.headers_mut());
        let code = Status::from_header_map(response.headers()).map(|status| status.code());
        let is_unauthenticated =
            code == Some(Code::Unauthenticated) || response.status() == StatusCode::UNAUTHORIZED;
        self.rejects_token.store(is_unauthenticated, Relaxed);

        let content_type = response.headers().get(CONTENT_TYPE).map(HeaderValue::as_bytes);
        if code.is_none() && !content_type.is_some_and(|it| it.starts_with(b"application/grpc")) {
            return Err(NotGrpc(response.status()));
        }
        if code != Some(Code::Unimplemented) {
            self.is_client_port.store(true, Relaxed);
        }
        Ok(response.map(|body| {
            Body::new(body.map_frame(|mut frame| {
                if let Some(trailers) = frame.trailers_mut() {
                    prepare_status(trailers);
                }
                frame
            }))
        }))
    }
}

/// For the headers or trailers of a response, either of which may hold its status.
fn prepare_status(headers: &mut HeaderMap) {
    // tonic panics if this header is not base64, and no replica sends it.
    headers.remove(Status::GRPC_STATUS_DETAILS);
    if headers.contains_key(Status::GRPC_STATUS) {
        // It fails only for more headers than any replica sends.
        _ = headers.try_insert(SENT_BY_REPLICA, HeaderValue::from_static("true"));
    }
}
