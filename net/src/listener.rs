//! Listening sockets, with a limit on the handshakes that each may have under way.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use prometheus_client::metrics::counter::Counter;
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

pub use crate::slots::{Busy, ConnectionSlot, ConnectionSlots};
use crate::warning::Warning;

/// Connections that wait to be accepted. With the standard library's 128, part of a burst would have
/// to try again a second later.
const BACKLOG: i32 = 4096;
const HANDSHAKES: usize = 128;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// After a failure to accept, such as for lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The error tells the operator to change `setting`.
pub fn bind(setting: &str, address: SocketAddr) -> Result<TcpListener, String> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        rustix::net::listen(&listener, BACKLOG)?;
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("the port of {address} is in use; stop what holds it, or change {setting}")
        }
        _ => format!("cannot listen on {address} ({error}); change {setting}"),
    })
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) if stream.set_nodelay(true).is_ok() => return (stream, from),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// What a port does with each connection.
pub trait Port: Send + Sync + 'static {
    type Connection: Send;

    /// `None` refuses the caller.
    fn handshake(
        &self,
        tcp: TcpStream,
        from: SocketAddr,
    ) -> impl Future<Output = Option<Self::Connection>> + Send;

    fn serve(&self, connection: Self::Connection) -> impl Future<Output = ()> + Send;
}

/// Gives each connection a task. When too many handshakes are under way the oldest is ended, so
/// that strangers who open sockets and say nothing cannot keep others out.
pub async fn run(listener: TcpListener, port: impl Port, dropped: Counter) {
    let port = Arc::new(port);
    let handshakes = ConnectionSlots::new(HANDSHAKES, dropped);
    let crowded = Arc::new(Warning::new(format!(
        "a port has {HANDSHAKES} handshakes under way, which is a fixed limit; closing the oldest"
    )));
    loop {
        let (tcp, from) = accept(&listener).await;
        let Some(slot) = handshakes.admit() else { continue };
        let (port, crowded) = (port.clone(), crowded.clone());
        tokio::spawn(async move {
            let shaken = slot.hold(timeout(HANDSHAKE_TIME, port.handshake(tcp, from))).await;
            drop(slot);
            match shaken {
                Some(Ok(Some(connection))) => port.serve(connection).await,
                Some(_) => {}
                None => _ = crowded.raise(),
            }
        });
        // Lets those that were evicted close, before a flood of others is accepted.
        tokio::task::yield_now().await;
    }
}
