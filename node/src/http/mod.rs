//! The HTTP port: metrics, liveness, readiness and the explorer.

mod explorer;
mod metrics;
mod telemetry;

use std::{net::SocketAddr, pin::Pin, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::{Stream, StreamExt};
pub use telemetry::Telemetry;
use tokio::net::TcpListener;

use crate::{
    diagnosis,
    driver::View,
    listener::{Counted, Places, handshaken},
    shared::Shared,
};

const CONNECTIONS: usize = 64;
/// A consensus loop that does not answer within this is not alive.
const LIVENESS: Duration = Duration::from_secs(5);

type Refusal = (StatusCode, String);

pub async fn serve(shared: Arc<Shared>, listener: TcpListener) {
    let mut router = Router::new()
        .route("/metrics", get(metrics))
        .route(
            "/healthz",
            get(async |State(s): State<Arc<Shared>>| view(&s).await.map(|_| "alive\n")),
        )
        .route("/readyz", get(readiness))
        .merge(explorer::routes());
    if shared.config.http_listen.ip().is_loopback() {
        router = router.layer(middleware::from_fn(refuse_other_names));
    }
    let places = Places::new(CONNECTIONS);
    let connections =
        handshaken(listener, move |tcp, _| std::future::ready(places.admit(tcp, drop)));
    _ = axum::serve(Connections(connections.boxed()), router.with_state(shared)).await;
}

struct Connections(Pin<Box<dyn Stream<Item = std::io::Result<Counted<()>>> + Send>>);

impl axum::serve::Listener for Connections {
    type Io = Counted<()>;
    type Addr = ();

    async fn accept(&mut self) -> (Self::Io, ()) {
        match self.0.next().await {
            Some(Ok(connection)) => (connection, ()),
            _ => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Otherwise any web page could point a name of its own at loopback, and read the chain.
async fn refuse_other_names(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    let is_local = |host: &str| {
        let name = host.split(':').next().unwrap_or_default();
        name == "localhost"
            || name.parse::<std::net::Ipv4Addr>().is_ok()
            || host.parse::<SocketAddr>().is_ok()
    };
    if host.is_none_or(is_local) {
        return next.run(request).await;
    }
    (StatusCode::FORBIDDEN, "use localhost or an IP address\n").into_response()
}

async fn view(shared: &Shared) -> Result<View, Refusal> {
    let view = tokio::time::timeout(LIVENESS, shared.driver.view()).await.ok().flatten();
    view.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the consensus loop does not answer\n".into()))
}

async fn readiness(State(shared): State<Arc<Shared>>) -> Result<&'static str, Refusal> {
    match diagnosis::status(&shared, &view(&shared).await?).problem {
        problem if problem.is_empty() => Ok("ready\n"),
        problem => Err((StatusCode::SERVICE_UNAVAILABLE, problem + "\n")),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Result<impl IntoResponse, Refusal> {
    let text = metrics::render(&shared, &view(&shared).await?);
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    ))
}
