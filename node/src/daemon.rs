//! Starting a replica's parts, and stopping them.

use std::{
    path::PathBuf,
    sync::{Arc, mpsc::Receiver},
    time::Duration,
};

use futures::FutureExt;
use suprabft_consensus::{Now, Replica};
use suprabft_crypto::{Ed25519, Signer};
use suprabft_files::{read_genesis, read_key};
use tokio::{
    sync::Semaphore,
    task::spawn_blocking,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Application, Error, api,
    app::{
        APPLICATION_THREADS, Execution, {self},
    },
    chain::{
        Chain, {self},
    },
    error::no_threads,
    net::listener::bind,
    observe::{monitor, port},
    peers::{
        Links, {self},
    },
    pipeline::{
        driver,
        intake::{
            Intake, {self},
        },
        telemetry::Telemetry,
        writer,
    },
    runtime::{
        parts::{Parts, STOP_TIME},
        signals,
    },
    setup::{
        backup,
        config::{Config, LogFormat},
        data_watch::DataWatch,
        home::{Home, not_seated},
        log,
        recovery::{
            Freshness, {self},
        },
        reload::Reloader,
        system,
        watermark::Watermark,
    },
    shared::{Shared, wall_clock},
};

/// Tokio's blocking threads: so many that clients and the application always leave some to peers.
const CLIENT_THREADS: usize = 4;
const PEER_THREADS: usize = 4;
const BLOCKING_THREADS: usize = CLIENT_THREADS + PEER_THREADS + 2 * APPLICATION_THREADS;
/// For what is left on those threads when the replica has stopped.
const SHUTDOWN_TIME: Duration = Duration::from_millis(300);

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Settings that override both the file and the environment.
    pub flags: Vec<(String, String)>,
    pub rejoin: bool,
    /// The operator's word that the key has signed nothing that the data does not record.
    pub assume_current: bool,
}

impl Options {
    fn freshness(&self) -> Freshness {
        if self.assume_current {
            Freshness::Current
        } else if self.rejoin {
            Freshness::Stale
        } else {
            Freshness::Unknown
        }
    }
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
    /// from async code. SIGHUP makes it reread its files. It logs to stderr, unless a `tracing`
    /// subscriber is already set. After an error, exit with [`Error::exit_status`].
    pub fn run(self) -> Result<(), Error> {
        let outcome = self.run_on_own_runtime();
        log::flush();
        outcome
    }

    fn run_on_own_runtime(self) -> Result<(), Error> {
        let config = Config::read(&self.home.config(), &self.options.flags)?;
        system::prepare(&config)?;
        system::check_threads()?;
        let (home, log_format) = (self.home.clone(), config.log_format);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()
            .map_err(no_threads)?;
        let outcome = runtime.block_on(self.serve(config));
        runtime.shutdown_timeout(SHUTDOWN_TIME);
        home.give_data_to_owner();
        // What reads such a log may drop the line of plain text that the caller prints.
        if let (Err(error), LogFormat::Json) = (&outcome, log_format) {
            tracing::error!("{error}");
        }
        outcome
    }

    async fn serve(self, config: Config) -> Result<(), Error> {
        let (home, stop) = (self.home.clone(), CancellationToken::new());
        // Before the start, which may take long.
        let reloads = signals::listen(&stop)?;
        let given_up = stop.clone().cancelled_owned().then(|()| sleep(STOP_TIME));
        let parts = tokio::select! {
            started = spawn_blocking(move || self.start(config, stop, reloads)) => {
                started.map_err(|_| Error::Internal("the start panicked".into()))??
            }
            () = given_up => {
                tracing::warn!("stopped before the start had ended");
                return Ok(());
            }
        };
        let outcome = parts.finish().await;
        match &outcome {
            Ok(()) => tracing::info!("stopped"),
            Err(Error::Halted(cause)) => recovery::record_halt(&home, cause),
            Err(_) => {}
        }
        outcome
    }

    fn start(
        self,
        config: Config,
        stop: CancellationToken,
        reloads: Receiver<()>,
    ) -> Result<Parts, Error> {
        let Self { home, options, application } = self;
        let (genesis, key) = (read_genesis(&home.genesis())?, read_key(&home.key())?);
        let guard = Arc::new(api::Guard::load(&home, &config)?);
        let store = recovery::open_chain(&home, &genesis)?;
        let mut saved = store.load()?;
        let seated = [&genesis.committee, &saved.epoch.committee].map(|c| c.seat_of(&key.public()));
        if seated == [None, None] && !config.observer {
            return Err(not_seated(key.public()));
        }
        recovery::judge_votes(&home, &store, &mut saved.voting, key.public(), options.freshness())?;
        let clients = bind("client_listen", config.client_listen)?;
        let peers = bind("peer_listen", config.peer_listen)?;
        let web = bind("http_listen", config.http_listen)?;
        let mut watermark = Watermark::open(home.watermark())?;

        let (genesis, tip) = (genesis.digest(), saved.tip.height);
        let index = recovery::open_index(&home, genesis, tip)?;
        let execution = Execution::open(&home, genesis, tip, application)?;
        let data_watch = DataWatch::new(&home.data(), execution.is_built_in)?;
        let (intake, submissions) = Intake::new(&config, &store, &saved, key.public())?;
        let (chain, links) = (Chain::new(store, index, &stop)?, Links::new(&key, genesis));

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
            telemetry: Telemetry::default(),
            client_threads: Semaphore::new(CLIENT_THREADS).into(),
            complaints: Default::default(),
            reloader_seen: Instant::now().into(),
            writing_since: Default::default(),
            stop,
            failure: Default::default(),
        });
        let Config { client_listen, peer_listen, http_listen, .. } = shared.config;
        let (key, height) = (shared.signer.public(), tip.0);
        tracing::info!(%key, height, clients = %client_listen, peers = %peer_listen, http = %http_listen, "started");
        peers::configure(&shared, shared.config.peers.clone());

        let (jobs, queued) = std::sync::mpsc::channel();
        let reloader = Reloader::new(shared.clone(), guard.clone(), options.flags);
        let mut parts = Parts::new(shared.clone());
        parts.task(driver::run(shared.clone(), replica, inputs, jobs));
        parts.task(intake::seal(shared.clone(), submissions));
        parts.task(peers::serve(shared.clone(), peers));
        parts.task(api::serve(shared.clone(), clients, guard));
        parts.task(port::serve(shared.clone(), web));
        parts.task(monitor::run(shared.clone()));
        parts.thread("writer", move |shared| writer::run(shared, &mut watermark, &queued));
        parts.thread("deliverer", chain::deliver);
        parts.thread("executor", app::execute);
        parts.thread("data watch", move |shared| data_watch.run(shared));
        parts.thread("backup", backup::serve);
        parts.thread("reloader", move |_| reloader.run(&reloads));
        Ok(parts)
    }
}
