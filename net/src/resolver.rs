//! Connecting to a host by name, where the name server may be slow or never answer.
//!
//! The system's lookup blocks and cannot be cancelled. On Tokio's blocking threads a few that hang
//! would starve all else, so here each has a thread of its own, and they do not pile up.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
    vec,
};

use futures::future::BoxFuture;
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};

/// How long to wait for the name server when its last answer could be used instead.
const REFRESH_TIME: Duration = Duration::from_millis(200);
/// The most lookups that may hang, of a name that keeps changing.
const THREADS: usize = 4;

/// Looks up one name at a time, and remembers its addresses.
#[derive(Clone)]
pub struct Resolver {
    current: Arc<Mutex<Option<Question>>>,
    threads: Arc<Semaphore>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { current: Arc::default(), threads: Arc::new(Semaphore::new(THREADS)) }
    }
}

struct Question {
    name: Name,
    lookup: watch::Sender<Lookup>,
}

#[derive(Default)]
struct Lookup {
    is_running: bool,
    addresses: Vec<SocketAddr>,
    failure: String,
    /// Each connection begins with another address, in case one accepts and then says nothing.
    turn: usize,
}

impl Resolver {
    /// It races IPv6 and IPv4 (RFC 8305), and gives each address of a family its share of `limit`.
    pub fn connector(&self, limit: Duration) -> HttpConnector<Self> {
        let mut connector = HttpConnector::new_with_resolver(self.clone());
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(limit));
        connector
    }

    /// Whether the name server has yet to give a first answer.
    pub fn is_stuck(&self) -> bool {
        let Some(Question { lookup, .. }) = &*self.current.lock() else { return false };
        let lookup = lookup.borrow();
        lookup.is_running && lookup.addresses.is_empty()
    }

    async fn resolve(self, name: Name) -> io::Result<vec::IntoIter<SocketAddr>> {
        let lookup = self.start(name)?;
        let mut changes = lookup.subscribe();
        let has_addresses = !lookup.borrow().addresses.is_empty();
        let time_limit = if has_addresses { REFRESH_TIME } else { Duration::MAX };
        _ = timeout(time_limit, changes.wait_for(|lookup| !lookup.is_running)).await;

        lookup.send_modify(|lookup| lookup.turn += 1);
        let Lookup { addresses, failure, turn, .. } = &*lookup.borrow();
        if addresses.is_empty() {
            return Err(io::Error::other(failure.clone()));
        }
        let mut ordered = addresses.clone();
        ordered.rotate_left((turn - 1) % addresses.len());
        Ok(ordered.into_iter())
    }

    /// Starts a lookup of `name`, unless one is running.
    fn start(&self, name: Name) -> io::Result<watch::Sender<Lookup>> {
        let mut current = self.current.lock();
        current.take_if(|earlier| earlier.name != name);
        let Question { lookup, .. } = current.get_or_insert_with(|| Question {
            name: name.clone(),
            lookup: watch::Sender::default(),
        });
        if lookup.borrow().is_running {
            return Ok(lookup.clone());
        }
        let Ok(thread) = self.threads.clone().try_acquire_owned() else {
            return Err(io::Error::other("the name server does not answer"));
        };
        lookup.send_modify(|lookup| lookup.is_running = true);
        let results = lookup.clone();
        let look_up = move || {
            let found = (name.as_str(), 0).to_socket_addrs();
            drop(thread);
            results.send_modify(|lookup| {
                lookup.is_running = false;
                match found {
                    Ok(addresses) => lookup.addresses = addresses.collect(),
                    Err(error) => lookup.failure = error.to_string(),
                }
            });
        };
        if let Err(error) = std::thread::Builder::new().name("resolver".into()).spawn(look_up) {
            lookup.send_modify(|lookup| lookup.is_running = false);
            return Err(error);
        }
        Ok(lookup.clone())
    }
}

impl tower::Service<Name> for Resolver {
    type Response = vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Box::pin(self.clone().resolve(name))
    }
}
