//! Starting a replica's parts, and stopping them.

use std::{path::PathBuf, sync::Arc, thread, time::Duration};

use suprabft_consensus::{Disk, Now, Record, Replica, Saved};
use suprabft_crypto::{Ed25519, Signer};
use suprabft_files::{read_genesis, read_key};
use suprabft_storage::{Results, Store};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    time::Instant,
};

use crate::{
    Application, Error, api,
    app::{self, Execution, KvStore},
    backup,
    chain::{self, Chain},
    config::Config,
    driver,
    error::at,
    home::{Home, not_seated},
    http,
    intake::{self, Intake},
    listener::bind,
    monitor,
    net::{self, Links},
    shared::{Shared, wall_clock},
    system,
    watermark::{self, Watermark},
    writer,
};

const BLOCKING_THREADS: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Settings that override both the file and the environment.
    pub flags: Vec<(String, String)>,
    pub rejoin: bool,
    /// The operator's word that the key has signed nothing that the data does not record.
    pub assume_current: bool,
}

/// One replica, run from a home that `suprabft init` has set up.
pub struct Node {
    home: Home,
    options: Options,
    application: Option<Box<dyn Application>>,
}

impl Node {
    pub fn new(home: impl Into<PathBuf>) -> Self {
        Self { home: Home(home.into()), options: Options::default(), application: None }
    }

    /// Runs `application` in place of the key-value store.
    pub fn application(self, application: impl Application) -> Self {
        Self { application: Some(Box::new(application)), ..self }
    }

    /// Signs nothing until the chain has passed all that this key may have signed before.
    pub fn rejoin(mut self) -> Self {
        self.options.rejoin = true;
        self
    }

    #[doc(hidden)]
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Runs until SIGTERM, SIGINT or a failure, on a Tokio runtime of its own; so do not call it
    /// from async code. It logs to stderr, unless a `tracing` subscriber is already set.
    pub fn run(self) -> Result<(), Error> {
        let config = Config::read(&self.home.config(), &self.options.flags)?;
        system::prepare(&config)?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()
            .map_err(|error| Error::Setup(format!("cannot start threads: {error}")))?;
        let outcome = runtime.block_on(self.serve(config));
        runtime.shutdown_timeout(Duration::from_millis(300));
        outcome
    }

    async fn serve(self, config: Config) -> Result<(), Error> {
        let listen = |kind| signal(kind).map_err(|error| Error::Setup(error.to_string()));
        let (mut term, mut int) =
            (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
        let (shared, threads) = self.start(config)?;
        let Config { client_listen, peer_listen, http_listen, .. } = shared.config;
        let (key, height) = (shared.signer.public(), shared.chain.synced.borrow().0);
        tracing::info!(%key, height, clients = %client_listen, peers = %peer_listen, http = %http_listen, "started");
        tokio::select! {
            _ = term.recv() => {}
            _ = int.recv() => {}
            () = shared.stop.cancelled() => {}
        }
        shared.stop.cancel();
        for thread in threads {
            if thread.join().is_err() {
                shared.fail(Error::Halted("a thread panicked; see the log above".into()));
            }
        }
        let failure = shared.failure.lock().take();
        failure.map_or(Ok(()), Err).inspect(|()| tracing::info!("stopped"))
    }

    fn start(self, config: Config) -> Result<(Arc<Shared>, Vec<thread::JoinHandle<()>>), Error> {
        let Self { home, options, application } = self;
        let (genesis, key) = (read_genesis(&home.genesis())?, read_key(&home.key())?);
        let guard = api::Guard::load(&home, &config)?;
        let (store, index) = home.open(&genesis)?;
        let saved = recover(&home, &store, &options)?;
        let seated = [&genesis.committee, &saved.epoch.committee].map(|c| c.seat_of(&key.public()));
        if seated == [None, None] && !config.observer {
            return Err(not_seated(key.public()));
        }
        let clients = bind("client_listen", config.client_listen)?;
        let peers = bind("peer_listen", config.peer_listen)?;
        let web = bind("http_listen", config.http_listen)?;
        let watermark = Watermark::open(home.watermark())?;
        let application = match application {
            Some(application) => application,
            None => Box::new(KvStore::open(&home.data().join("kv"), genesis.digest())?),
        };
        let results = Results::open(&home.data().join("results"), genesis.digest())?;
        let execution = Execution::new(application, results, saved.tip.height)?;
        let (intake, submissions) = Intake::new(&config, &store, &saved, key.public())?;
        let (chain, links) = (Chain::new(store, index)?, Links::new(&key, genesis.digest()));

        let scheme = Arc::new(Ed25519::default());
        let signer = scheme.signer(key);
        let now = Now { elapsed: Duration::ZERO, wall: wall_clock() };
        let replica = Replica::new(signer.clone(), scheme, config.timing(), saved, now);
        let (inlets, inputs) = driver::channels();
        let shared = Arc::new(Shared {
            home,
            config,
            signer,
            started: Instant::now(),
            verifier: replica.verifier().into(),
            driver: inlets,
            links,
            intake,
            chain,
            execution,
            telemetry: http::Telemetry::default(),
            client_threads: Semaphore::new(BLOCKING_THREADS / 2).into(),
            stop: Default::default(),
            failure: Default::default(),
        });
        net::configure(&shared, shared.config.peers.clone());

        let (jobs, queued) = std::sync::mpsc::channel();
        let (health, health_service) = tonic_health::server::health_reporter();
        spawn_task(&shared, driver::run(shared.clone(), replica, inputs, jobs));
        spawn_task(&shared, intake::seal(shared.clone(), submissions));
        spawn_task(&shared, net::serve(shared.clone(), peers));
        spawn_task(&shared, api::serve(shared.clone(), clients, guard, health_service));
        spawn_task(&shared, http::serve(shared.clone(), web));
        spawn_task(&shared, monitor::run(shared.clone(), options.flags, health));
        let threads = vec![
            spawn_thread(&shared, "writer", move |shared| writer::run(shared, &watermark, &queued)),
            spawn_thread(&shared, "deliverer", chain::deliver),
            spawn_thread(&shared, "executor", app::execute),
        ];
        Ok((shared, threads))
    }
}

/// Loads the saved state, and decides whether it can be trusted to know all that the key signed.
fn recover(home: &Home, mut store: &Store, options: &Options) -> Result<Saved, Error> {
    let mut saved = store.load()?;
    let restored = home.data().join(backup::RESTORED);
    let stale = restored.exists() || watermark::is_ahead_of(&home.watermark(), &saved.voting);
    let rejoining = (saved.voting.rejoining || options.rejoin || stale) && !options.assume_current;
    if rejoining {
        tracing::warn!(
            "the data may be older than what this key has signed; rejoining before voting"
        );
    }
    if rejoining != saved.voting.rejoining {
        saved.voting.rejoining = rejoining;
        store.write(&[Record::Voting(Box::new(saved.voting.clone()))], true)?;
    }
    if restored.exists() {
        std::fs::remove_file(&restored).map_err(at(&restored))?;
    }
    Ok(saved)
}

/// No part can be done without, so the end of one is the end of all.
fn spawn_task(shared: &Arc<Shared>, task: impl Future<Output = ()> + Send + 'static) {
    let (shared, task) = (shared.clone(), shared.stop.clone().run_until_cancelled_owned(task));
    let task = tokio::spawn(task);
    tokio::spawn(async move {
        if task.await.is_err() || !shared.stop.is_cancelled() {
            shared.fail(Error::Halted("a task ended unexpectedly; see the log above".into()));
        }
    });
}

fn spawn_thread(
    shared: &Arc<Shared>,
    name: &str,
    work: impl FnOnce(&Shared) -> Result<(), Error> + Send + 'static,
) -> thread::JoinHandle<()> {
    let (shared, runtime) = (shared.clone(), tokio::runtime::Handle::current());
    let run = move || {
        let (_runtime, _stop_all) = (runtime.enter(), shared.stop.clone().drop_guard());
        work(&shared).unwrap_or_else(|error| shared.fail(error));
    };
    thread::Builder::new().name(name.into()).spawn(run).expect("a process can have three threads")
}
