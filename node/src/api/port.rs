//! The client port's connections, and what each call passes through on its way to a service.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_crypto::Hash;
use suprabft_net::{
    grpc,
    listener::{self, Place, Places, Port},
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

use super::{budget, deadline, health::Health, lineage::Lineage, service::Service};
use crate::setup::guard::Guard;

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
    let mut settings = grpc::settings(PING_INTERVAL);
    settings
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

/// One connection, as its calls see it.
struct Caller {
    place: Weak<Place>,
    /// The digests of the tokens that it has used.
    tokens: Mutex<Vec<Hash>>,
    open_calls: Arc<Semaphore>,
}

impl Port for ClientPort {
    type Connection = Either<Socket, TlsStream<Socket>>;

    async fn handshake(&self, tcp: TcpStream, _: SocketAddr) -> Option<Self::Connection> {
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        match self.guard.tls() {
            Some(tls) => tls.accept(socket).await.ok().map(Either::Right),
            None => Some(Either::Left(socket)),
        }
    }

    async fn serve(&self, connection: Self::Connection) {
        let Some(place) = self.places.admit() else { return };
        let caller = Arc::new(Caller {
            place: Arc::downgrade(&place),
            tokens: Mutex::default(),
            open_calls: Arc::new(Semaphore::new(OPEN_CALLS)),
        });
        let serving = grpc::serve(&self.settings, connection, self.routes.clone(), caller.clone());
        // A stream shows its token only once, and would otherwise outlast it.
        let is_revoked =
            |valid: &[Hash]| caller.tokens.lock().iter().any(|used| !valid.contains(used));
        tokio::select! {
            _ = place.hold(serving) => {}
            () = self.guard.revocation(is_revoked) => {}
        }
    }
}

impl Caller {
    fn was_let_in(&self, token: Option<Hash>) {
        if let Some(place) = self.place.upgrade() {
            place.earned.store(true, Relaxed);
        }
        let mut used = self.tokens.lock();
        if let Some(token) = token
            && !used.contains(&token)
        {
            used.push(token);
        }
    }
}

fn routes(service: Service, health: Health, guard: Arc<Guard>, refused: Counter) -> Router {
    let lineage = Lineage::new(service.reader.chain().store.genesis());
    let authorise = move |mut request: tonic::Request<()>| {
        let token = guard.authorise(request.metadata())?;
        lineage.check(request.metadata())?;
        if let Some(caller) = request.extensions().get::<Arc<Caller>>().cloned() {
            caller.was_let_in(token);
            request.extensions_mut().insert(caller.place.clone());
        }
        Ok(request)
    };
    let chain = ChainServer::new(service);
    let health = HealthServer::new(health);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(CHAIN_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let v1 = reflection().build_v1().expect("the descriptors are built in");
    let v1alpha = reflection().build_v1alpha().expect("the descriptors are built in");
    let budget = Arc::new(Semaphore::new(budget::BUDGET_BYTES));
    // A call passes the layers from the last to the first.
    Routes::new(InterceptedService::new(chain, authorise))
        .add_service(health.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .add_service(v1.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .add_service(v1alpha.max_decoding_message_size(OPEN_REQUEST_BYTES))
        .into_axum_router()
        .layer(from_fn_with_state(budget, budget::charge))
        .layer(from_fn(limit_open_calls))
        .layer(from_fn(deadline::enforce))
        .layer(from_fn_with_state(refused, count_refusals))
        // Otherwise axum would build the layers anew for each call.
        .with_state(())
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
    if status.is_some_and(|status| status.code() == Code::ResourceExhausted) {
        refused.inc();
    }
    response
}
