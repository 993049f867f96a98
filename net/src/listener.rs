//! Listening sockets, with a limit on the connections that each may hold.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

const HANDSHAKES: usize = 128;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// After a failure to accept, such as for lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The error tells the operator to change `setting`.
pub fn bind(setting: &str, address: SocketAddr) -> Result<TcpListener, String> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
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
    let handshakes = Places::new(HANDSHAKES, dropped);
    loop {
        let (tcp, from) = accept(&listener).await;
        let Some(place) = handshakes.admit() else { continue };
        let port = port.clone();
        tokio::spawn(async move {
            let shaken = place.hold(timeout(HANDSHAKE_TIME, port.handshake(tcp, from))).await;
            drop(place);
            if let Some(Ok(Some(connection))) = shaken {
                port.serve(connection).await;
            }
        });
        // Lets those that were evicted close, before a flood of others is accepted.
        tokio::task::yield_now().await;
    }
}

#[derive(Default)]
pub struct Place {
    /// Its connection has shown that it belongs here, and does not make way for a new one.
    pub earned: AtomicBool,
    evicted: CancellationToken,
}

impl Place {
    pub fn evict(&self) {
        self.evicted.cancel();
    }

    /// Runs `connection` until it ends or is evicted. Dropping it closes its socket, whatever it
    /// was waiting for.
    pub async fn hold<T>(&self, connection: impl Future<Output = T>) -> Option<T> {
        self.evicted.run_until_cancelled(connection).await
    }
}

/// A limit on connections. When it is reached, the oldest that has not earned its place makes way.
pub struct Places {
    limit: usize,
    taken: Mutex<Vec<Weak<Place>>>,
    dropped: Counter,
}

impl Places {
    pub fn new(limit: usize, dropped: Counter) -> Self {
        Self { limit, taken: Mutex::default(), dropped }
    }

    /// `None` if nobody can make way. The place is free again once it is dropped.
    pub fn admit(&self) -> Option<Arc<Place>> {
        let mut taken = self.taken.lock();
        taken.retain(|place| place.strong_count() > 0);
        if taken.len() >= self.limit {
            self.dropped.inc();
            let can_go = |place: &Weak<Place>| {
                place.upgrade().is_none_or(|place| !place.earned.load(Relaxed))
            };
            let oldest = taken.iter().position(can_go)?;
            if let Some(place) = taken.remove(oldest).upgrade() {
                place.evict();
            }
        }
        let place = Arc::new(Place::default());
        taken.push(Arc::downgrade(&place));
        Some(place)
    }
}
