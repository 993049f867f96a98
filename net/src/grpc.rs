//! Serving gRPC on one connection, and calling on one.
//!
//! tonic's own server would keep the connection to itself, and a port must be able to end it.

use std::{io, time::Duration};

use axum::Router;
use http_body_util::BodyExt;
use hyper::{Response, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::{
    Status,
    body::Body,
    transport::{self, Endpoint},
};
use tower::{ServiceExt, util::MapResponse};

use crate::{socket::NO_PING_TIMEOUT, trouble::Explained};

/// A connection is closed once it has made us reset this many streams for breaking the protocol.
const PROVOKED_RESETS: usize = 1024;
/// Bounds the head of a request in HTTP/1, and what is read of its body at once.
const HTTP1_BUFFER_BYTES: usize = 64 << 10;

pub type Settings = auto::Builder<TokioExecutor>;
pub type Channel = MapResponse<transport::Channel, fn(Response<Body>) -> Response<Body>>;

pub fn settings(ping_interval: Duration) -> Settings {
    settings_with_http1(ping_interval).http2_only()
}

/// A connection's first bytes say which version it speaks.
pub fn settings_with_http1(ping_interval: Duration) -> Settings {
    let mut settings = Settings::new(TokioExecutor::new());
    settings.http1().timer(TokioTimer::new()).max_buf_size(HTTP1_BUFFER_BYTES);
    settings
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(ping_interval)
        .keep_alive_timeout(NO_PING_TIMEOUT)
        .max_local_error_reset_streams(PROVOKED_RESETS);
    settings
}

/// Runs until the connection ends. Each request gets `caller` among its extensions.
pub async fn serve(
    settings: &Settings,
    connection: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    routes: Router,
    caller: impl Clone + Send + Sync + 'static,
) {
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(caller.clone());
        routes.clone().oneshot(request)
    });
    if let Err(error) = settings.serve_connection(TokioIo::new(connection), service).await {
        tracing::debug!(?error, "a connection failed");
    }
}

/// tonic would reconnect by itself, so its connector gives out this connection and no other.
pub async fn channel(
    connection: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ping_interval: Duration,
) -> Result<Channel, transport::Error> {
    let (reader, writer) = tokio::io::split(connection);
    let mut connection = Some(TokioIo::new(tokio::io::join(Explained(reader), writer)));
    let once = tower::service_fn(move |_| {
        let lost = || io::Error::other("the connection was lost");
        std::future::ready(connection.take().ok_or_else(lost))
    });
    let endpoint = Endpoint::from_static("http://peer")
        .http2_keep_alive_interval(ping_interval)
        .keep_alive_timeout(NO_PING_TIMEOUT);
    Ok(endpoint.connect_with_connector(once).await?.map_response(drop_status_details))
}

/// tonic panics if this header or trailer is not base64, so a faulty peer could stop the process.
fn drop_status_details(mut response: Response<Body>) -> Response<Body> {
    response.headers_mut().remove(Status::GRPC_STATUS_DETAILS);
    response.map(|body| {
        Body::new(body.map_frame(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                trailers.remove(Status::GRPC_STATUS_DETAILS);
            }
            frame
        }))
    })
}

#[cfg(test)]
mod tests {
    use std::{future::ready, time::Duration};

    use axum::{
        Router,
        body::Body,
        http::{HeaderMap, Request},
    };
    use http_body_util::BodyExt;
    use tonic::Status;
    use tower::ServiceExt;

    use super::{channel, serve, settings};

    #[tokio::test]
    async fn a_peers_status_details_that_are_not_base64_cause_no_panic() {
        const PINGS: Duration = Duration::from_secs(60);
        let answer = async || {
            let fields = [("grpc-status", "3"), ("grpc-status-details-bin", "!")];
            let status = HeaderMap::from_iter(
                fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())),
            );
            (status.clone(), Body::new(Body::from("data").with_trailers(ready(Some(Ok(status))))))
        };
        let (ours, theirs) = tokio::io::duplex(1 << 16);
        tokio::spawn(async move {
            serve(&settings(PINGS), theirs, Router::new().fallback(answer), ()).await
        });
        let channel = channel(ours, PINGS).await.unwrap();
        let (head, body) = channel.oneshot(Request::default()).await.unwrap().into_parts();
        let body = body.collect().await.unwrap();
        for fields in [&head.headers, body.trailers().unwrap()] {
            assert_eq!(
                Status::from_header_map(fields).unwrap().code(),
                tonic::Code::InvalidArgument
            );
        }
    }
}
