//! The client port's connections, and what each call passes through on its way to a service.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    extract::{Request, State},
    http::{Method, StatusCode, Version, header},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;
use suprabft_net::{
    AllowedHosts,
    connections::Connections,
    grpc::{Settings, settings_with_http1},
    listener::{self, Port},
    socket::Socket,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::{
    budget,
    gate::{Caller, Gate},
    grpc,
    health::Health,
    json,
    lineage::Lineage,
    meter::Meter,
    request::JSON_PATHS,
    service::Service,
};
use crate::{
    fairness::Budget,
    observe::Counters,
    setup::guard::{Guard, Token},
};

const PING_INTERVAL: Duration = Duration::from_secs(20);
const LONGEST_SILENCE: Duration = Duration::from_secs(40);
/// HTTP/2's windows bound what a connection can make the replica hold unread.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 2 << 20;
const FRAME_BYTES: u32 = 256 << 10;
const CALLS_PER_CONNECTION: u32 = 256;

pub struct Options {
    pub max_connections: usize,
    pub allowed_hosts: AllowedHosts,
    pub counters: Counters,
}

pub async fn serve(
    listener: TcpListener,
    service: Service,
    health: Health,
    guard: Arc<Guard>,
    options: Options,
) {
    let mut settings = settings_with_http1(PING_INTERVAL);
    settings
        .http2()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(CALLS_PER_CONNECTION);
    let limit = options.max_connections;
    let all_busy = format!(
        "all connections that max_client_connections allows, which is {limit}, are busy with calls"
    );
    let dropped = options.counters.dropped_connections.clone();
    let port = ClientPort {
        connections: Connections::new(limit, all_busy, dropped.clone()),
        routes: Arc::new(Routes::new(service, health, guard.clone(), options)),
        budget: Arc::default(),
        guard,
        settings,
    };
    listener::run(listener, port, dropped).await;
}

struct ClientPort {
    guard: Arc<Guard>,
    connections: Arc<Connections>,
    budget: Arc<Budget>,
    settings: Settings,
    routes: Arc<Routes>,
}

struct Connection {
    stream: Either<Socket, TlsStream<Socket>>,
    /// HTTP/1 has no pings, so a client that only listens sends nothing.
    only_listens: Arc<AtomicBool>,
}

impl Port for ClientPort {
    type Connection = Connection;

    async fn handshake(&self, tcp: TcpStream, _: SocketAddr) -> Option<Self::Connection> {
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        let only_listens = socket.only_listens();
        let stream = match self.guard.tls() {
            Some(tls) => Either::Right(tls.accept(socket).await.ok()?),
            None => Either::Left(socket),
        };
        Some(Connection { stream, only_listens })
    }

    async fn serve(&self, Connection { stream, only_listens }: Connection) {
        let caller = Arc::new(Caller::new(self.connections.admit(), self.budget.clone()));
        let answer = |mut request: Request<Incoming>| {
            only_listens.store(request.version() < Version::HTTP_2, Relaxed);
            request.extensions_mut().insert(caller.clone());
            self.routes.clone().answer(request)
        };
        // A stream shows its token only once, and would otherwise outlast it.
        let is_revoked =
            |valid: &[Token]| caller.tokens.lock().iter().any(|used| !valid.contains(used));
        tokio::select! {
            () = caller.connection.serve(&self.settings, stream, answer) => {}
            () = self.guard.revocation(is_revoked) => {}
        }
    }
}

struct Routes {
    grpc: Router,
    json: Router,
    meter: Meter,
}

impl Routes {
    fn new(service: Service, health: Health, guard: Arc<Guard>, options: Options) -> Self {
        let Options { allowed_hosts, counters, .. } = options;
        let allowed_hosts = (!guard.has_tokens()).then_some(allowed_hosts);
        let lineage = Lineage::new(service.reader.chain().store.genesis());
        let gate = Arc::new(Gate { guard, lineage, failures: counters.failed_authentications });
        let service = Arc::new(service);
        let budget = from_fn(budget::charge);
        let count = from_fn_with_state(counters.dropped_calls, count_refusals);

        // A call passes the layers from the last to the first.
        let limit = |routes: Router| routes.layer(budget.clone()).layer(count.clone());
        let (json, document) = json::routes(service.clone(), gate.clone(), allowed_hosts, limit);
        let grpc = grpc::routes(service, health, gate, |routes| routes.layer(budget));
        Self {
            // Without a state, axum would build the layers anew for each call.
            grpc: grpc.layer(count).with_state(()),
            json,
            meter: Meter::new(counters.client_calls, &grpc::DESCRIPTORS, &document),
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response, Infallible> {
        if is_grpc(&request) {
            let call = self.meter.begin_grpc(&request);
            return Ok(call.answer_in_grpc(self.grpc.clone().oneshot(request).await?));
        }
        let call = self.meter.begin_json(&request);
        let mut response = self.json.clone().oneshot(request).await?;
        // axum gives each empty body a length, which these two must not have (RFC 9110, 8.6).
        if [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&response.status()) {
            response.headers_mut().remove(header::CONTENT_LENGTH);
        }
        Ok(call.answer_in_json(response))
    }
}

/// A browser sends `Origin` with every POST. So a web page's call is never taken for gRPC, and is
/// refused with the requests in JSON.
fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && request.method() == Method::POST
        && !request.uri().path().starts_with(JSON_PATHS)
        && !request.headers().contains_key(header::ORIGIN)
        && content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
}

async fn count_refusals(State(refused): State<Counter>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    let status = Status::from_header_map(response.headers());
    let is_exhausted = status.is_some_and(|status| status.code() == Code::ResourceExhausted);
    if is_exhausted || response.status() == StatusCode::TOO_MANY_REQUESTS {
        refused.inc();
    }
    response
}
