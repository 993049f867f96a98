//! The acceptor's one port, for the acceptors and parties of its trust file, and what each may use.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use axum::Router;
use suprabft_crypto::PublicKey;
use suprabft_net::{
    Identity, grpc,
    listener::{self, ConnectionSlots, Port},
    socket::Socket,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;
use tonic::service::Routes;

use super::service::{Caller, Service};
use crate::{
    link::{LONGEST_SILENCE, PING_INTERVAL, proto::acceptor_server::AcceptorServer},
    rules::MAX_MESSAGE_BYTES,
    value::MAX_DATA_BYTES,
};

/// Of one key.
struct Limits {
    /// A new one takes the place of the oldest.
    connections: usize,
    calls_per_connection: u32,
    message_bytes: usize,
}

const OF_ACCEPTOR: Limits =
    Limits { connections: 2, calls_per_connection: 4, message_bytes: MAX_MESSAGE_BYTES };
const OF_PARTY: Limits =
    Limits { connections: 64, calls_per_connection: 256, message_bytes: 2 * MAX_DATA_BYTES };
/// A client cancels its calls to all other acceptors once one has answered.
const CANCELLED_CALLS: usize = 1024;

struct Entrance {
    caller: Caller,
    slots: ConnectionSlots,
    settings: grpc::Settings,
    routes: Router,
}

impl Entrance {
    fn new(key: PublicKey, limits: &Limits, service: Arc<Service>) -> Self {
        let mut settings = grpc::settings(PING_INTERVAL);
        settings
            .http2()
            .max_concurrent_streams(limits.calls_per_connection)
            .max_pending_accept_reset_streams(CANCELLED_CALLS);
        let service =
            AcceptorServer::from_arc(service).max_decoding_message_size(limits.message_bytes);
        Self {
            caller: Caller::new(key),
            slots: ConnectionSlots::new(limits.connections, Default::default()),
            settings,
            routes: Routes::new(service).into_axum_router(),
        }
    }
}

pub async fn serve(listener: TcpListener, identity: Arc<Identity>, service: Service) {
    let service = Arc::new(service);
    let mut entrances = BTreeMap::new();
    let trust = &service.trust;
    for (members, limits) in [(&trust.acceptors, OF_ACCEPTOR), (&trust.parties, OF_PARTY)] {
        for member in members {
            entrances.insert(member.key, Entrance::new(member.key, &limits, service.clone()));
        }
    }
    let port = AcceptorPort { identity, entrances: Arc::new(entrances) };
    listener::run(listener, port, Default::default()).await;
}

struct AcceptorPort {
    identity: Arc<Identity>,
    entrances: Arc<BTreeMap<PublicKey, Entrance>>,
}

impl Port for AcceptorPort {
    type Connection = (PublicKey, TlsStream<Socket>);

    async fn handshake(&self, tcp: TcpStream, from: SocketAddr) -> Option<Self::Connection> {
        let entrances = self.entrances.clone();
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        let answered = self.identity.answer(socket, move |key| entrances.contains_key(key)).await;
        answered.inspect_err(|error| tracing::debug!(%from, %error, "refused a connection")).ok()
    }

    async fn serve(&self, (key, tls): Self::Connection) {
        let Some(Entrance { caller, slots, settings, routes }) = self.entrances.get(&key) else {
            return;
        };
        if let Some(slot) = slots.admit() {
            slot.hold(grpc::serve(settings, tls, routes.clone(), caller.clone())).await;
        }
    }
}
