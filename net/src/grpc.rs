//! Serving gRPC on one connection, and calling on one.
//!
//! tonic's own server would keep the connection to itself, and a port must be able to end it.

use std::{io, time::Duration};

use axum::Router;
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use crate::{socket::NO_PING_TIMEOUT, trouble::Explained};

/// A connection is closed once it has made us reset this many streams for breaking the protocol.
const PROVOKED_RESETS: usize = 1024;
/// Bounds the head of a request in HTTP/1, and what is read of its body at once.
const HTTP1_BUFFER_BYTES: usize = 64 << 10;

pub type Settings = auto::Builder<TokioExecutor>;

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
) -> Result<Channel, tonic::transport::Error> {
    let mut connection = Some(TokioIo::new(Explained(connection)));
    let once = tower::service_fn(move |_| {
        let lost = || io::Error::other("the connection was lost");
        std::future::ready(connection.take().ok_or_else(lost))
    });
    let endpoint = Endpoint::from_static("http://peer")
        .http2_keep_alive_interval(ping_interval)
        .keep_alive_timeout(NO_PING_TIMEOUT);
    endpoint.connect_with_connector(once).await
}
