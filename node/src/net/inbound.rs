//! Receiving from peers. Each call has a task of its own, which decodes and verifies what it reads.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use suprabft_consensus::{Input, Message};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{Closing, Envelope, envelope::Content, peer_server};
use tokio::net::TcpListener;
use tonic::{Request, Response, Status, Streaming, transport::Server};

use super::{Lane, Link, PING_INTERVAL, PING_TIMEOUT};
use crate::{app, config::is_address, listener::handshaken, shared::Shared};

/// Enough for 40 MB/s over a round trip of 200 ms. HTTP/2's default would allow 0.3 MB/s.
const WINDOW: u32 = 8 << 20;

#[derive(Clone)]
struct Caller {
    link: Arc<Link>,
    from: SocketAddr,
}

pub async fn serve(shared: Arc<Shared>, listener: TcpListener) {
    let service = peer_server::PeerServer::new(Service(shared.clone()))
        .max_decoding_message_size(Lane::Bulk.max_message_bytes());
    let connections = handshaken(listener, move |tcp, from| {
        let (shared, gate) = (shared.clone(), shared.clone());
        async move {
            let answered =
                shared.links.identity.answer(tcp, move |key| gate.links.get(key).is_some());
            let refused = |error| tracing::debug!(%from, %error, "refused a connection");
            let (key, tls) = answered.await.map_err(refused).ok()?;
            let link = shared.links.get(&key)?;
            link.connections.admit(tls, |_| Caller { link: link.clone(), from })
        }
    });
    let served = Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(1 << 20)
        .max_concurrent_streams(1)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .serve_with_incoming(service, connections);
    _ = served.await.inspect_err(|error| tracing::error!("the peer port failed: {error}"));
}

struct Service(Arc<Shared>);

#[tonic::async_trait]
impl peer_server::Peer for Service {
    async fn send(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<BoxStream<'static, Result<Closing, Status>>>, Status> {
        let caller = request.extensions().get::<Caller>().cloned();
        let Caller { link, from } =
            caller.ok_or_else(|| Status::unauthenticated("unknown caller"))?;
        let metadata = |name| request.metadata().get(name).and_then(|value| value.to_str().ok());
        let lane = Lane::ALL.into_iter().find(|lane| metadata("lane") == Some(lane.name()));
        let lane = lane.ok_or_else(|| Status::invalid_argument("the lane is votes or bulk"))?;
        *link.announced.lock() = metadata("address").and_then(|address| reachable(address, from));
        link.called.notify_waiters();

        let replaced = link.dismissed.child_token();
        *link.inbound[lane as usize].lock() = Some(replaced.clone().drop_guard());
        let shared = self.0.clone();
        let reader = tokio::spawn(async move {
            let reading = read(&shared, link.key, lane, request.into_inner());
            if replaced.run_until_cancelled(reading).await.is_some() && lane == Lane::Votes {
                shared.driver.urgent(Input::Lost(link.key)).await;
            }
        });
        Ok(Response::new(futures::stream::once(reader).filter_map(|_| async { None }).boxed()))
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

async fn read(shared: &Arc<Shared>, peer: PublicKey, lane: Lane, mut stream: Streaming<Envelope>) {
    while let Ok(Some(envelope)) = stream.message().await {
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
