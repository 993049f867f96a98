//! The HTTP port: metrics, liveness, readiness and the explorer.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{
        Next, {self},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceExt;

use crate::{
    net::{
        listener::{
            Places, Port, {self},
        },
        socket::Socket,
    },
    observe::{diagnosis, explorer, metrics},
    pipeline::driver::View,
    shared::Shared,
};

const CONNECTIONS: usize = 64;
/// Longer than the usual time between two scrapes, so that a connection can be kept for the next.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);

pub type Refusal = (StatusCode, String);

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
    let dropped = shared.telemetry.metrics.dropped.connections.clone();
    let places = Places::new(CONNECTIONS, dropped.clone());
    listener::run(listener, HttpPort { places, router: router.with_state(shared) }, dropped).await;
}

struct HttpPort {
    places: Places,
    router: Router,
}

impl Port for HttpPort {
    type Connection = Socket;

    async fn handshake(&self, tcp: TcpStream, _: SocketAddr) -> Option<Socket> {
        Some(Socket::new(tcp, LONGEST_SILENCE))
    }

    async fn serve(&self, socket: Socket) {
        let Some(place) = self.places.admit() else { return };
        let router = self.router.clone();
        let service = service_fn(move |request| router.clone().oneshot(request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
        place.hold(connection).await;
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

pub async fn view(shared: &Shared) -> Result<View, Refusal> {
    let view = shared.driver.view().await;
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
