//! The HTTP port: metrics, liveness, readiness and the explorer.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::Counter;
use suprabft_net::{
    listener::{self, Places, Port},
    names_own_machine,
    socket::Socket,
};
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceExt;

use super::{diagnosis, explorer::Explorer, inspector::Inspector, metrics::Metrics};
use crate::error::Unavailable;

const CONNECTIONS: usize = 64;
/// Longer than the usual time between two scrapes, so that a connection can be kept for the next.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn serve(
    listener: TcpListener,
    inspector: Arc<Inspector>,
    metrics: Metrics,
    explorer: Explorer,
    dropped: Counter,
) {
    let metrics = Arc::new(metrics);
    let mut router = Router::new()
        .route("/metrics", get(move |State(inspector)| scrape(inspector, metrics)))
        .route("/healthz", get(liveness))
        .route("/readyz", get(readiness))
        .with_state(inspector)
        .merge(explorer.routes());
    if listener.local_addr().is_ok_and(|address| address.ip().is_loopback()) {
        router = router.layer(middleware::from_fn(refuse_other_names));
    }
    let places = Places::new(CONNECTIONS, dropped.clone());
    listener::run(listener, HttpPort { places, router }, dropped).await;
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
    if names_own_machine(request.headers()) {
        return next.run(request).await;
    }
    (StatusCode::FORBIDDEN, "use localhost or an IP address\n").into_response()
}

async fn liveness(State(inspector): State<Arc<Inspector>>) -> Result<&'static str, Unavailable> {
    inspector.check_alive().await?;
    Ok("alive\n")
}

async fn readiness(State(inspector): State<Arc<Inspector>>) -> Result<Response, Unavailable> {
    Ok(match diagnosis::problem(&inspector.snapshot().await?) {
        None => "ready\n".into_response(),
        Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, problem + "\n").into_response(),
    })
}

async fn scrape(inspector: Arc<Inspector>, metrics: Arc<Metrics>) -> Result<Response, Unavailable> {
    let text = metrics.render(&inspector.snapshot().await?);
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response())
}
