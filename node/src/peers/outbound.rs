//! Dialling a peer, and dialling again for as long as it is admitted.

use std::{error::Error, sync::Arc, time::Duration};

use futures::Stream;
use hyper::{HeaderMap, header::FROM};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use suprabft_consensus::Input;
use suprabft_crypto::PublicKey;
use suprabft_net::{Identity, Resolver, explain, grpc, socket::Socket};
use suprabft_proto::{Ack, Envelope, peer_client::PeerClient};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tonic::Streaming;
use tower::ServiceExt;

use super::{
    lane::{LONGEST_SILENCE, Lane, PING_INTERVAL},
    link::Link,
    links::Links,
    queue::Queue,
};
use crate::pipeline::inbox::DriverHandle;

const DIAL_TIME: Duration = Duration::from_secs(2);
/// A slow path gets its chance now and then, without holding up the return of a quick one.
const LONG_DIAL_TIME: Duration = Duration::from_secs(8);
const LONG_DIAL_EVERY: u64 = 16;
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);
const OTHER_CHAIN: &str = "it runs a chain with another genesis";
pub const NO_ADDRESS: &str = "no address is known for it; add it to config.toml";

type Trouble = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
pub struct Dialler {
    pub me: PublicKey,
    pub identity: Arc<Identity>,
    /// An HTTP proxy through which to reach every peer.
    pub proxy: Option<String>,
    /// Where peers can dial this replica.
    pub advertised: String,
    pub driver: DriverHandle,
}

impl Dialler {
    /// A further connection to an admitted peer, for calls of another service.
    pub async fn connect(&self, links: &Links, peer: &PublicKey) -> Option<grpc::Channel> {
        let link = &links.get(peer)?;
        let resolver = &Resolver::default();
        let attempt = Attempt { dialler: self, link, lane: Lane::Bulk, resolver, number: 0 };
        let dial = async { attempt.secure(attempt.connect(LONG_DIAL_TIME / 2).await?).await };
        timeout(LONG_DIAL_TIME, dial).await.ok()?.ok()
    }

    pub(super) async fn keep_dialled(self, link: Arc<Link>, lane: Lane) {
        let queue = link.queue(lane);
        let resolver = Resolver::default();
        let mut configured = link.configured.subscribe();
        let mut pause = FIRST_PAUSE;
        for number in 1_u64.. {
            let called = link.called.notified();
            let attempt =
                Attempt { dialler: &self, link: &link, lane, resolver: &resolver, number };
            let dialled = attempt.dial().await;
            if lane == Lane::Votes {
                *link.trouble.lock() =
                    dialled.as_ref().err().map(|error| explain(&**error, OTHER_CHAIN));
            }
            if let Ok(acks) = dialled {
                pause = FIRST_PAUSE;
                self.driver.urgent(Input::Connected(link.key)).await;
                tokio::select! {
                    ended = follow(acks, queue) => {
                        tracing::debug!(peer = ?link.key, ?lane, ?ended, "link down");
                    }
                    _ = configured.changed() => {}
                }
            }
            queue.reset(None);
            // A call from the peer ends the pause, but not its first part.
            sleep(FIRST_PAUSE).await;
            _ = timeout(pause - FIRST_PAUSE, called).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }
}

/// Returns when the call ends.
async fn follow(mut acks: Streaming<Ack>, queue: &Queue) -> Result<(), tonic::Status> {
    while let Some(Ack { received }) = acks.message().await? {
        queue.acknowledge(received);
    }
    Ok(())
}

struct Attempt<'a> {
    dialler: &'a Dialler,
    link: &'a Arc<Link>,
    lane: Lane,
    resolver: &'a Resolver,
    number: u64,
}

impl Attempt<'_> {
    async fn dial(&self) -> Result<Streaming<Ack>, Trouble> {
        let is_long = self.number.is_multiple_of(LONG_DIAL_EVERY);
        let limit = if is_long { LONG_DIAL_TIME } else { DIAL_TIME };
        let dial = async {
            let tcp = self.connect(limit / 2).await?;
            self.call(tcp).await
        };
        match timeout(limit, dial).await {
            Ok(dialled) => dialled,
            Err(_) if self.resolver.is_stuck() => Err("the name server does not answer".into()),
            Err(_) => Err("it does not answer".into()),
        }
    }

    /// The name is looked up anew each time, and its addresses share `limit`.
    async fn connect(&self, limit: Duration) -> Result<TcpStream, Trouble> {
        let address = self.link.address().ok_or(NO_ADDRESS)?;
        let peer = format!("tcp://{address}").parse()?;
        let connector = self.resolver.connector(limit);
        let Some(proxy) = &self.dialler.proxy else {
            return Ok(connector.oneshot(peer).await?.into_inner());
        };
        // A local cluster's relay knows the caller by this header.
        let from = HeaderMap::from_iter([(FROM, self.dialler.me.to_string().parse()?)]);
        let tunnel = Tunnel::new(format!("tcp://{proxy}").parse()?, connector).with_headers(from);
        match tunnel.oneshot(peer).await {
            Ok(tcp) => Ok(tcp.into_inner()),
            // The proxy has answered, and has not connected.
            Err(error) if error.source().is_none() => Err("the connection is refused".into()),
            Err(error) => Err(error.into()),
        }
    }

    async fn secure(&self, tcp: TcpStream) -> Result<grpc::Channel, Trouble> {
        let Self { dialler, link, .. } = *self;
        let tls = dialler.identity.dial(link.key, Socket::new(tcp, LONGEST_SILENCE)).await?;
        Ok(grpc::channel(tls, PING_INTERVAL).await?)
    }

    async fn call(&self, tcp: TcpStream) -> Result<Streaming<Ack>, Trouble> {
        let Self { dialler, link, lane, number, .. } = *self;
        let channel = self.secure(tcp).await?;
        link.queue(lane).reset(Some(number));
        let mut request = tonic::Request::new(envelopes(link.clone(), lane, number));
        request.metadata_mut().insert("lane", lane.name().parse()?);
        request.metadata_mut().insert("address", dialler.advertised.parse()?);
        Ok(PeerClient::new(channel).send(request).await?.into_inner())
    }
}

/// What is queued for the peer, until the connection of this `attempt` is given up.
fn envelopes(link: Arc<Link>, lane: Lane, attempt: u64) -> impl Stream<Item = Envelope> + Send {
    async_stream::stream! {
        while let Some(envelope) = link.queue(lane).pop(attempt).await {
            yield envelope;
        }
    }
}
