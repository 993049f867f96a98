//! Receiving from peers. Each call has a task of its own, which decodes and verifies what it reads.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::Router;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream::BoxStream};
use suprabft_consensus::{Input, Message};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{Closing, Envelope, envelope::Content, peer_server};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinHandle,
    time::timeout,
};
use tokio_rustls::server::TlsStream;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use super::{LONGEST_SILENCE, Lane, Link, PING_INTERVAL};
use crate::{
    app,
    net::{
        grpc,
        listener::{
            Port, {self},
        },
        socket::Socket,
    },
    setup::config::is_address,
    shared::Shared,
};

/// Enough for 40 MB/s over a round trip of 200 ms. HTTP/2's default would allow 0.3 MB/s.
const WINDOW: u32 = 8 << 20;
const ACK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
struct Caller {
    link: Arc<Link>,
    from: SocketAddr,
    bytes_read: Arc<AtomicU64>,
}

pub async fn serve(shared: Arc<Shared>, listener: TcpListener) {
    let service = peer_server::PeerServer::new(Service(shared.clone()))
        .max_decoding_message_size(Lane::Bulk.max_message_bytes());
    let mut settings = grpc::settings(PING_INTERVAL);
    settings
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(1 << 20)
        .max_concurrent_streams(1);
    let dropped = shared.telemetry.metrics.dropped.connections.clone();
    let port = PeerPort { shared, settings, routes: Routes::new(service).into_axum_router() };
    listener::run(listener, port, dropped).await;
}

struct PeerPort {
    shared: Arc<Shared>,
    settings: grpc::Settings,
    routes: Router,
}

impl Port for PeerPort {
    type Connection = (TlsStream<Socket>, Caller);

    async fn handshake(&self, tcp: TcpStream, from: SocketAddr) -> Option<Self::Connection> {
        let (links, shared) = (&self.shared.links, self.shared.clone());
        let socket = Socket::new(tcp, LONGEST_SILENCE);
        let bytes_read = socket.bytes_read();
        match links.identity.answer(socket, move |key| shared.links.get(key).is_some()).await {
            Ok((key, tls)) => Some((tls, Caller { link: links.get(&key)?, from, bytes_read })),
            Err(error) => {
                tracing::debug!(%from, %error, "refused a connection");
                None
            }
        }
    }

    async fn serve(&self, (tls, caller): Self::Connection) {
        if let Some(place) = caller.link.connections.admit() {
            place.hold(grpc::serve(&self.settings, tls, self.routes.clone(), caller)).await;
        }
    }
}

struct Service(Arc<Shared>);

#[tonic::async_trait]
impl peer_server::Peer for Service {
    async fn send(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<BoxStream<'static, Result<Closing, Status>>>, Status> {
        let caller = request.extensions().get::<Caller>().cloned();
        let Caller { link, from, bytes_read } =
            caller.ok_or_else(|| Status::unauthenticated("unknown caller"))?;
        let metadata = |name| request.metadata().get(name).and_then(|value| value.to_str().ok());
        let lane = Lane::ALL.into_iter().find(|lane| metadata("lane") == Some(lane.name()));
        let lane = lane.ok_or_else(|| Status::invalid_argument("the lane is votes or bulk"))?;
        *link.announced.lock() = metadata("address").and_then(|address| reachable(address, from));
        let wants_acks = metadata("acks").is_some();
        link.called.notify_waiters();

        let replaced = link.dismissed.child_token();
        *link.inbound[lane as usize].lock() = Some(replaced.clone().drop_guard());
        let (shared, received) = (self.0.clone(), Arc::new(AtomicU64::new(0)));
        let progress = Progress { bytes_read, received: received.clone() };
        let reader = tokio::spawn(async move {
            let reading = read(&shared, link.key, lane, request.into_inner(), &received);
            if replaced.run_until_cancelled(reading).await.is_some() && lane == Lane::Votes {
                shared.driver.urgent(Input::Lost(link.key)).await;
            }
        });
        if wants_acks {
            return Ok(Response::new(progress.acks(reader).boxed()));
        }
        Ok(Response::new(futures::stream::once(reader).filter_map(|_| async { None }).boxed()))
    }
}

/// How far one call has got.
struct Progress {
    bytes_read: Arc<AtomicU64>,
    /// Whole envelopes.
    received: Arc<AtomicU64>,
}

impl Progress {
    /// Reports each advance, until `reader` ends.
    fn acks(self, mut reader: JoinHandle<()>) -> impl Stream<Item = Result<Closing, Status>> {
        async_stream::stream! {
            let mut reported = None;
            loop {
                let (bytes, received) = (self.bytes_read.load(Relaxed), self.received.load(Relaxed));
                if reported.replace((bytes, received)) != Some((bytes, received)) {
                    yield Ok(Closing { received });
                }
                if timeout(ACK_INTERVAL, &mut reader).await.is_ok() {
                    return;
                }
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

async fn read(
    shared: &Arc<Shared>,
    peer: PublicKey,
    lane: Lane,
    mut stream: Streaming<Envelope>,
    received: &AtomicU64,
) {
    while let Ok(Some(envelope)) = stream.message().await {
        received.fetch_add(1, Relaxed);
        match envelope.content {
            Some(Content::Moonshot(layout)) => {
                if let Err(why) = receive(shared, peer, lane, layout).await {
                    shared.telemetry.metrics.refused_messages.inc();
                    tracing::debug!(?peer, "refused a message: {why}");
                }
            }
            Some(Content::Execution(mark)) => {
                shared.aside(move |s| app::compare(s, peer, mark)).await
            }
            // From a later version.
            None => {}
        }
        // A peer with much to say must not keep the thread from the others.
        tokio::task::consume_budget().await;
    }
}

async fn receive(
    shared: &Arc<Shared>,
    peer: PublicKey,
    lane: Lane,
    layout: Bytes,
) -> Result<(), String> {
    let bytes = layout.len();
    if bytes > lane.max_message_bytes() {
        return Err("it is too large for its lane".into());
    }
    let verify = move |shared: &Shared| {
        let message = Message::decode(layout).map_err(|error| error.to_string())?;
        let verifier = shared.verifier.read().clone();
        if Lane::of(&message) != lane {
            Err("it is in the wrong lane".to_owned())
        } else if verifier.can_skip(&message) {
            Ok(None)
        } else {
            verifier.verify(message).map(Some).map_err(|invalid| invalid.to_string())
        }
    };
    match (shared.weighing(bytes, verify).await?.map(|m| Input::Message(peer, m)), lane) {
        (None, _) => {}
        (Some(input), Lane::Votes) => shared.driver.urgent(input).await,
        (input, Lane::Bulk) => shared.driver.bulk(input, bytes, Vec::new()).await,
    }
    Ok(())
}
