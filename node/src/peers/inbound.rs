//! The peer port. Each call has a task of its own, which reads what the peer sends.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::Router;
use futures::{Stream, StreamExt, stream::BoxStream};
use prometheus_client::metrics::counter::Counter;
use suprabft_crypto::PublicKey;
use suprabft_files::is_address;
use suprabft_net::{
    Identity, grpc,
    listener::{self, Port},
    socket::Socket,
};
use suprabft_proto::{Ack, Envelope, peer_server};
use tokio::{
    io::BufReader,
    net::{TcpListener, TcpStream},
    task::JoinHandle,
    time::timeout,
};
use tokio_rustls::server::TlsStream;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use super::{
    lane::{LONGEST_SILENCE, Lane, PING_INTERVAL},
    link::Link,
    links::Links,
    receiver::Receiver,
};

/// Enough for 40 MB/s over a round trip of 200 ms. HTTP/2's default would allow 0.3 MB/s.
const WINDOW: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;
/// rustls alone would read 4 KiB at a time.
const READ_BYTES: usize = 64 << 10;
const ACK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
struct Caller {
    link: Arc<Link>,
    from: SocketAddr,
    bytes_read: Arc<AtomicU64>,
}

/// The key that the connection of a call to this port has proved.
pub fn caller_of<T>(request: &Request<T>) -> Result<PublicKey, Status> {
    let caller = request.extensions().get::<Caller>();
    caller.map(|caller| caller.link.key).ok_or_else(|| Status::unauthenticated("unknown caller"))
}

/// `other_services` are for admitted peers too.
pub async fn serve(
    listener: TcpListener,
    other_services: Routes,
    identity: Arc<Identity>,
    links: Arc<Links>,
    receiver: Receiver,
    dropped: Counter,
) {
    let service = peer_server::PeerServer::new(Service(Arc::new(receiver)))
        .max_decoding_message_size(Lane::Bulk.max_message_bytes());
    let mut settings = grpc::settings(PING_INTERVAL);
    settings
        .http2()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(1);
    let routes = other_services.add_service(service).into_axum_router();
    let port = PeerPort { identity, links, settings, routes };
    listener::run(listener, port, dropped).await;
}

struct PeerPort {
    identity: Arc<Identity>,
    links: Arc<Links>,
    settings: grpc::Settings,
    routes: Router,
}

impl Port for PeerPort {
    type Connection = (TlsStream<BufReader<Socket>>, Caller);

    async fn handshake(&self, tcp: TcpStream, from: SocketAddr) -> Option<Self::Connection> {
        let links = self.links.clone();
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        let bytes_read = socket.bytes_read();
        let socket = BufReader::with_capacity(READ_BYTES, socket);
        match self.identity.answer(socket, move |key| links.get(key).is_some()).await {
            Ok((key, tls)) => Some((tls, Caller { link: self.links.get(&key)?, from, bytes_read })),
            Err(error) => {
                tracing::debug!(%from, %error, "refused a connection");
                None
            }
        }
    }

    async fn serve(&self, (tls, caller): Self::Connection) {
        if let Some(slot) = caller.link.connections.admit() {
            slot.hold(grpc::serve(&self.settings, tls, self.routes.clone(), caller)).await;
        }
    }
}

struct Service(Arc<Receiver>);

#[tonic::async_trait]
impl peer_server::Peer for Service {
    async fn send(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<BoxStream<'static, Result<Ack, Status>>>, Status> {
        let caller = request.extensions().get::<Caller>().cloned();
        let Caller { link, from, bytes_read } =
            caller.ok_or_else(|| Status::unauthenticated("unknown caller"))?;
        let metadata = |name| request.metadata().get(name).and_then(|value| value.to_str().ok());
        let lane = Lane::ALL.into_iter().find(|lane| metadata("lane") == Some(lane.name()));
        let lane = lane.ok_or_else(|| Status::invalid_argument("the lane is votes or bulk"))?;
        *link.announced.lock() = metadata("address").and_then(|address| reachable(address, from));
        link.called.notify_waiters();

        let received = Arc::new(AtomicU64::new(0));
        let to_acknowledge = received.clone();
        let replaced = link.replace_inbound(lane);
        let receiver = self.0.clone();
        let reader = tokio::spawn(async move {
            let mut envelopes = request.into_inner();
            let read_all = async {
                while let Ok(Some(envelope)) = envelopes.message().await {
                    received.fetch_add(1, Relaxed);
                    receiver.receive(&link, lane, envelope).await;
                    // A peer with much to say must not keep the thread from the others.
                    tokio::task::consume_budget().await;
                }
            };
            if replaced.run_until_cancelled(read_all).await.is_some() {
                receiver.hung_up(link.key, lane).await;
            }
        });
        Ok(Response::new(acks(bytes_read, to_acknowledge, reader).boxed()))
    }
}

/// Reports each advance of a call, in bytes or in whole envelopes, until `reader` ends.
fn acks(
    bytes_read: Arc<AtomicU64>,
    envelopes: Arc<AtomicU64>,
    mut reader: JoinHandle<()>,
) -> impl Stream<Item = Result<Ack, Status>> {
    async_stream::stream! {
        let mut reported = None;
        loop {
            let bytes = bytes_read.load(Relaxed);
            let received = envelopes.load(Relaxed);
            if reported != Some((bytes, received)) {
                reported = Some((bytes, received));
                yield Ok(Ack { received });
            }
            if timeout(ACK_INTERVAL, &mut reader).await.is_ok() {
                return;
            }
        }
    }
}

/// A peer that listens on all its interfaces is reached at the one that it called from.
fn reachable(announced: &str, from: SocketAddr) -> Option<String> {
    match announced.parse::<SocketAddr>() {
        Ok(any) if any.ip().is_unspecified() => {
            Some(SocketAddr::new(from.ip(), any.port()).to_string())
        }
        _ => is_address(announced).then(|| announced.to_owned()),
    }
}
