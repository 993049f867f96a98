//! The client port's connections, and what each call passes through on its way to a service.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    http::{StatusCode, Version, header},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_net::{
    grpc,
    listener::{self, Places, Port},
    socket::Socket,
};
use suprabft_proto::{
    CHAIN_DESCRIPTORS,
    chain_server::{ChainServer, SERVICE_NAME},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::{
    Code, Status,
    service::{Routes, interceptor::InterceptedService},
};
use tonic_health::pb::health_server::HealthServer;
use tower::{ServiceExt, service_fn};

use super::{
    budget, deadline,
    gate::{Caller, Gate},
    health::Health,
    json,
    lineage::Lineage,
    request::JSON_PATHS,
    service::Service,
};
use crate::setup::guard::{Guard, Token};

/// Health and reflection need no token, so each connection gets little of them.
const OPEN_REQUEST_BYTES: usize = 1 << 10;
const OPEN_CALLS: usize = 16;
const PING_INTERVAL: Duration = Duration::from_secs(20);
const LONGEST_SILENCE: Duration = Duration::from_secs(40);
/// HTTP/2's windows bound what a connection can make the replica hold unread.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 2 << 20;
const FRAME_BYTES: u32 = 256 << 10;
const CALLS_PER_CONNECTION: u32 = 256;

/// The limit on connections, and where the port counts what it turns away.
pub struct Limits {
    pub connections: usize,
    pub dropped_connections: Counter,
    pub dropped_calls: Counter,
}

pub async fn serve(
    listener: TcpListener,
    service: Service,
    health: Health,
    guard: Arc<Guard>,
    limits: Limits,
) {
    let mut settings = grpc::settings_with_http1(PING_INTERVAL);
    settings
        .http2()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(CALLS_PER_CONNECTION);
    let port = ClientPort {
        places: Places::new(limits.connections, limits.dropped_connections.clone()),
        routes: routes(service, health, guard.clone(), limits.dropped_calls),
        guard,
        settings,
    };
    listener::run(listener, port, limits.dropped_connections).await;
}

struct ClientPort {
    guard: Arc<Guard>,
    places: Places,
    settings: grpc::Settings,
    routes: Router,
}

struct Connection {
    stream: Either<Socket, TlsStream<Socket>>,
    only_listens: Arc<AtomicBool>,
    is_loopback: bool,
}

impl Port for ClientPort {
    type Connection = Connection;

    async fn handshake(&self, tcp: TcpStream, _: SocketAddr) -> Option<Self::Connection> {
        let is_loopback = tcp.local_addr().ok()?.ip().to_canonical().is_loopback();
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        let only_listens = socket.only_listens();
        let stream = match self.guard.tls() {
            Some(tls) => Either::Right(tls.accept(socket).await.ok()?),
            None => Either::Left(socket),
        };
        Some(Connection { stream, only_listens, is_loopback })
    }

    async fn serve(&self, Connection { stream, only_listens, is_loopback }: Connection) {
        let Some(place) = self.places.admit() else { return };
        let caller = Arc::new(Caller {
            place: Arc::downgrade(&place),
            account: Arc::default(),
            tokens: Mutex::default(),
            open_calls: Arc::new(Semaphore::new(OPEN_CALLS)),
            is_open_loopback: is_loopback && self.guard.is_open(),
            only_listens,
        });
        let serving = grpc::serve(&self.settings, stream, self.routes.clone(), caller.clone());
        // A stream shows its token only once, and would otherwise outlast it.
        let is_revoked =
            |valid: &[Token]| caller.tokens.lock().iter().any(|used| !valid.contains(used));
        tokio::select! {
            _ = place.hold(serving) => {}
            () = self.guard.revocation(is_revoked) => {}
        }
    }
}

fn routes(service: Service, health: Health, guard: Arc<Guard>, refused: Counter) -> Router {
    let lineage = Lineage::new(service.reader.chain().store.genesis());
    let gate = Arc::new(Gate { guard, lineage });
    let service = Arc::new(service);
    let budget = from_fn_with_state(Arc::new(Semaphore::new(budget::BUDGET_BYTES)), budget::charge);
    let count = from_fn_with_state(refused, count_refusals);

    // A call passes the layers from the last to the first.
    let limit = |routes: Router| routes.layer(budget.clone()).layer(count.clone());
    let json = json::routes(service.clone(), gate.clone(), limit);
    let grpc = grpc_routes(service, health, gate)
        .layer(budget)
        .layer(from_fn(limit_open_calls))
        .layer(from_fn(deadline::enforce))
        .layer(count)
        // Otherwise axum would build the layers anew for each call.
        .with_state(());
    Router::new().fallback_service(service_fn(move |request: Request| {
        if request.version() < Version::HTTP_2
            && let Some(caller) = request.extensions().get::<Arc<Caller>>()
        {
            caller.only_listens.store(true, Relaxed);
        }
        let routes = if is_grpc(&request) { &grpc } else { &json };
        routes.clone().oneshot(request)
    }))
}

/// A web page cannot send that content type without the browser asking first, which is refused.
fn is_grpc(request: &Request) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && !request.uri().path().starts_with(JSON_PATHS)
        && content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
}

fn grpc_routes(service: Arc<Service>, health: Health, gate: Arc<Gate>) -> Router {
    let authorise = move |mut request: tonic::Request<()>| {
        let token = gate.check(request.metadata().as_ref())?;
        Gate::let_in(token, request.extensions_mut());
        Ok(request)
    };
    let health = HealthServer::new(health);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(CHAIN_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let v1 = reflection().build_v1().expect("the descriptors are built in");
    let v1alpha = reflection().build_v1alpha().expect("the descriptors are built in");
    Routes::new(InterceptedService::new(ChainServer::from_arc(service), authorise))
        .add_service(health.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .add_service(v1.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .add_service(v1alpha.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .into_axum_router()
}

/// Counts a call that needs no token against its connection, until its answer has ended.
async fn limit_open_calls(request: Request, next: Next) -> Response {
    let needs_token = request.uri().path().trim_start_matches('/').starts_with(SERVICE_NAME);
    let caller = match request.extensions().get::<Arc<Caller>>() {
        Some(caller) if !needs_token => caller,
        _ => return next.run(request).await,
    };
    let Ok(place) = caller.open_calls.clone().try_acquire_owned() else {
        let full = "this connection has all the health and reflection calls that it may";
        return Status::resource_exhausted(full).into_http();
    };
    let hold_place = move |frame| {
        _ = &place;
        frame
    };
    next.run(request).await.map(|body| Body::new(body.map_frame(hold_place)))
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
