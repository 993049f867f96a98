//! Builds the parts of an acceptor, and runs them until it is stopped.

use std::{
    collections::BTreeMap,
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    sync::{Arc, atomic::AtomicU64},
    thread,
    time::Duration,
};

use suprabft_crypto::{SecretKey, Signer};
use suprabft_net::listener::bind;
use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc, oneshot},
    task::JoinSet,
    time::timeout,
};

use super::{
    driver::{Driver, Input},
    outbound::Peer,
    port,
    queue::Queue,
    service::Service,
    store::Store,
};
use crate::{
    error::Error,
    ids::{AcceptorId, Id},
    link::{Dialler, identity},
    rules::{Acceptor, Credentials},
    trust::Trust,
};

/// How long a stop waits for a sync. Nothing that was sent depends on that one.
const STOP_TIME: Duration = Duration::from_secs(2);

/// One acceptor.
pub struct Server {
    trust: Arc<Trust>,
    key: SecretKey,
    data: PathBuf,
    listen: Option<SocketAddr>,
    is_new: bool,
}

impl Server {
    /// `data` is the folder of its database.
    pub fn new(trust: Arc<Trust>, key: SecretKey, data: impl Into<PathBuf>) -> Self {
        Self { trust, key, data: data.into(), listen: None, is_new: false }
    }

    /// In place of its address in the trust file.
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { listen: Some(address), ..self }
    }

    /// Says that it has never run under this trust file. It then needs an empty folder, and
    /// otherwise refuses one: an acceptor that has forgotten its votes is as bad as a liar.
    pub fn first_start(self) -> Self {
        Self { is_new: true, ..self }
    }

    /// Returns once `stop` is ready, or with the first read or write that fails.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let trust = &self.trust;
        let key = self.key.public();
        let stranger =
            || Error::Setup(format!("the trust file has no acceptor with the key {key}"));
        let id = trust.acceptor_with(&key).ok_or_else(stranger)?;
        let peers = self.peers(id)?;
        let address = self.address(id)?;
        let listener = bind("--listen", address).map_err(Error::Setup)?;
        let open = if self.is_new { Store::create } else { Store::open };
        let store = open(&self.data, trust.digest, key)?;

        let credentials =
            Credentials { trust: trust.clone(), id, signer: Arc::new(self.key.clone()) };
        let acceptor = Acceptor::new(credentials, store.open_instances()?);
        let name = &trust.acceptors[id.index()].name;
        tracing::info!(open = acceptor.open_instances(), "{name} listens on {address}");
        let open_instances = Arc::new(AtomicU64::new(acceptor.open_instances() as u64));
        let queues = peers.iter().map(|(id, peer)| (*id, peer.queue.clone())).collect();
        let driver = Driver::new(acceptor, store, queues, open_instances.clone());
        let (inputs, arrivals) = mpsc::unbounded_channel();
        let mut ended = spawn(driver, arrivals)?;

        let mut tasks = JoinSet::new();
        for peer in peers.values() {
            tasks.spawn(peer.clone().keep_dialled(trust.clone()));
        }
        let service =
            Service { trust: trust.clone(), inputs: inputs.clone(), peers, open_instances };
        tasks.spawn(port::serve(listener, identity(trust, &self.key), service));

        let ended = tokio::select! {
            ended = &mut ended => ended,
            () = stop => {
                _ = inputs.send(Input::Stop);
                timeout(STOP_TIME, ended).await.unwrap_or(Ok(Ok(())))
            }
        };
        ended.expect("the driver does not panic")
    }

    fn peers(&self, own: AcceptorId) -> Result<BTreeMap<AcceptorId, Arc<Peer>>, Error> {
        // Acceptors keep messages for two ballots.
        let lifetime = 2 * self.trust.ballot_time;
        let mut peers = BTreeMap::new();
        for id in self.trust.all_acceptors().without(own).members() {
            let dialler = Dialler::new(&self.trust, id, &self.key)?;
            let queue = Arc::new(Queue::new(lifetime));
            peers.insert(id, Arc::new(Peer { dialler, queue, called: Notify::new() }));
        }
        Ok(peers)
    }

    fn address(&self, own: AcceptorId) -> Result<SocketAddr, Error> {
        if let Some(address) = self.listen {
            return Ok(address);
        }
        let name = self.trust.address_of(own)?;
        let found = name.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        found.ok_or_else(|| Error::Setup(format!("cannot look up {name}; give --listen")))
    }
}

fn spawn(
    driver: Driver,
    inputs: mpsc::UnboundedReceiver<Input>,
) -> Result<oneshot::Receiver<Result<(), Error>>, Error> {
    let (result, ended) = oneshot::channel();
    let runtime = Handle::current();
    let run = move || _ = result.send(driver.run(inputs, &runtime));
    let spawned = thread::Builder::new().name("acceptor".into()).spawn(run);
    spawned.map_err(|error| Error::Setup(format!("cannot start a thread: {error}")))?;
    Ok(ended)
}
