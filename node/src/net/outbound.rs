//! Dialling a peer, and dialling again for as long as it is admitted.

use std::{error::Error, io, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use suprabft_consensus::Input;
use suprabft_proto::{Closing, peer_client::PeerClient};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};
use tonic::{Streaming, transport::Endpoint};

use super::{Lane, Link, PING_INTERVAL, PING_TIMEOUT};
use crate::shared::Shared;

const DIAL_TIME: Duration = Duration::from_secs(2);
const MAX_DIAL_TIME: Duration = Duration::from_secs(8);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);

type Trouble = Box<dyn Error + Send + Sync>;

pub async fn keep_dialled(shared: Arc<Shared>, link: Arc<Link>, lane: Lane) {
    let (queue, mut configured) = (&link.queues[lane as usize], link.configured.subscribe());
    let mut pause = FIRST_PAUSE;
    for attempt in 0_u64.. {
        let called = link.called.notified();
        // A slow path gets its chance now and then, without holding up the return of a quick one.
        let limit = if attempt % 16 == 15 { MAX_DIAL_TIME } else { DIAL_TIME };
        let dialled = timeout(limit, dial(&shared, &link, lane, attempt)).await;
        let dialled = dialled.unwrap_or_else(|_| Err("it does not answer".into()));
        if lane == Lane::Votes {
            *link.trouble.lock() = dialled.as_ref().err().map(|error| explain(&**error));
        }
        if let Ok(mut closing) = dialled {
            pause = FIRST_PAUSE;
            shared.driver.urgent(Input::Connected(link.key)).await;
            tokio::select! {
                ended = closing.message() => tracing::debug!(peer = ?link.key, ?lane, ?ended, "link down"),
                _ = configured.changed() => {}
            }
        }
        queue.reset(None);
        sleep(FIRST_PAUSE).await;
        _ = timeout(pause - FIRST_PAUSE, called).await;
        pause = MAX_PAUSE.min(pause * 2);
    }
}

/// The host name is looked up anew each time.
async fn dial(
    shared: &Shared,
    link: &Arc<Link>,
    lane: Lane,
    attempt: u64,
) -> Result<Streaming<Closing>, Trouble> {
    let address = link.address().ok_or("no address is known for it; add it to config.toml")?;
    let tcp = match &shared.config.peer_proxy {
        Some(proxy) => tunnel(shared, proxy, &address).await?,
        None => TcpStream::connect(&address).await?,
    };
    tcp.set_nodelay(true)?;
    let mut tls = Some(TokioIo::new(shared.links.identity.dial(link.key, tcp).await?));
    let once = tower::service_fn(move |_| {
        std::future::ready(tls.take().ok_or_else(|| io::Error::other("the connection was lost")))
    });
    let channel = Endpoint::from_static("http://peer")
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .connect_with_connector(once)
        .await?;

    link.queues[lane as usize].reset(Some(attempt));
    let mut request =
        tonic::Request::new(futures::stream::unfold(link.clone(), move |link| async move {
            let envelope = link.queues[lane as usize].pop(attempt).await?;
            Some((envelope, link))
        }));
    let listening =
        shared.config.advertise.clone().unwrap_or(shared.config.peer_listen.to_string());
    request.metadata_mut().insert("lane", lane.name().parse()?);
    request.metadata_mut().insert("address", listening.parse()?);
    Ok(PeerClient::new(channel).send(request).await?.into_inner())
}

/// Asks an HTTP proxy for a connection to `address`.
async fn tunnel(shared: &Shared, proxy: &str, address: &str) -> Result<TcpStream, Trouble> {
    let mut tcp = TcpStream::connect(proxy).await?;
    let me = shared.signer.public();
    let request = format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\nFrom: {me}\r\n\r\n");
    tcp.write_all(request.as_bytes()).await?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < 4096 {
        head.push(tcp.read_u8().await?);
    }
    if head.get(8..12) == Some(b" 200") { Ok(tcp) } else { Err("the connection is refused".into()) }
}

fn explain(mut error: &(dyn Error + 'static)) -> String {
    while let Some(deeper) = error.source() {
        error = deeper;
    }
    let text = error.to_string();
    let known = [
        ("NoApplicationProtocol", "it runs a chain with another genesis"),
        ("ApplicationVerificationFailure", "another key answers at its address"),
        ("AccessDenied", "it does not admit this replica's key"),
    ];
    let meaning = known.iter().find(|(sign, _)| text.contains(sign)).map(|(_, meaning)| *meaning);
    suprabft_files::printable(meaning.unwrap_or(&text).as_bytes()).chars().take(200).collect()
}
