//! The HTTP port: metrics, liveness, readiness and the explorer.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{Next, from_fn_with_state, map_response},
    response::{IntoResponse, Response},
    routing::get,
};
use hyper_util::rt::TokioExecutor;
use suprabft_net::{
    AllowedHosts,
    connections::{Connection, Connections},
    grpc::Settings,
    listener::{self, Port},
    socket::Socket,
};
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceExt;

use super::{Audience, Counters, Inspector, diagnosis, explorer, metrics};
use crate::error::Unavailable;

const CONNECTIONS: usize = 64;
/// Longer than the usual time between two scrapes, so that a connection can be kept for the next.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn serve(
    listener: TcpListener,
    inspector: Arc<Inspector>,
    counters: Counters,
    audience: Audience,
    hosts: AllowedHosts,
) {
    let dropped = counters.dropped_connections.clone();
    let router = Router::new()
        .route("/metrics", get(move |State(inspector)| scrape(inspector, counters)))
        .route("/healthz", get(liveness))
        .route("/readyz", get(readiness))
        .merge(explorer::routes(audience))
        .with_state(inspector)
        .layer(from_fn_with_state(Arc::new(hosts), admit))
        .layer(map_response(forbid_caching_and_sniffing));
    let all_busy =
        format!("all {CONNECTIONS} connections of http_listen are busy, which is a fixed limit");
    let port = HttpPort {
        connections: Connections::new(CONNECTIONS, all_busy, dropped.clone()),
        settings: Settings::new(TokioExecutor::new()).http1_only(),
        router,
    };
    listener::run(listener, port, dropped).await;
}

struct HttpPort {
    connections: Arc<Connections>,
    settings: Settings,
    router: Router,
}

impl Port for HttpPort {
    type Connection = Socket;

    async fn handshake(&self, tcp: TcpStream, _: SocketAddr) -> Option<Socket> {
        Some(Socket::new(tcp, LONGEST_SILENCE))
    }

    async fn serve(&self, socket: Socket) {
        let connection = Arc::new(self.connections.admit());
        let answer = |mut request: Request<_>| {
            request.extensions_mut().insert(connection.clone());
            self.router.clone().oneshot(request)
        };
        connection.serve(&self.settings, socket, answer).await;
    }
}

async fn admit(
    State(hosts): State<Arc<AllowedHosts>>,
    Extension(connection): Extension<Arc<Connection>>,
    request: Request,
    next: Next,
) -> Response {
    if !hosts.allow(&request) {
        return (StatusCode::FORBIDDEN, format!("{}\n", AllowedHosts::REFUSAL)).into_response();
    }
    match connection.begin_call() {
        Ok(_busy) => next.run(request).await,
        Err(why) => {
            let advice = [(header::RETRY_AFTER, "1")];
            (StatusCode::SERVICE_UNAVAILABLE, advice, format!("{why}\n")).into_response()
        }
    }
}

/// A proxy that stored an answer would go on saying that a stopped replica is ready.
async fn forbid_caching_and_sniffing(response: Response) -> impl IntoResponse {
    ([(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")], response)
}

/// Passes if the consensus loop answers.
async fn liveness(State(inspector): State<Arc<Inspector>>) -> Result<&'static str, Unavailable> {
    inspector.pipeline.view().await?;
    Ok("alive\n")
}

async fn readiness(State(inspector): State<Arc<Inspector>>) -> Result<Response, Unavailable> {
    Ok(match diagnosis::problem(&inspector.snapshot().await?) {
        None => "ready\n".into_response(),
        Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, problem + "\n").into_response(),
    })
}

async fn scrape(inspector: Arc<Inspector>, counters: Counters) -> Result<Response, Unavailable> {
    let text = metrics::render(&inspector.snapshot().await?, &inspector.telemetry, &counters);
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response())
}
