//! Builds each part of a replica, and hands it what it uses. No part imports this file.

use std::sync::{Arc, OnceLock, atomic::AtomicBool, mpsc};

use parking_lot::Mutex;
use suprabft_chain::{EpochInfo, Genesis, Height};
use suprabft_consensus::{Input, MessageVerifier, Replica};
use suprabft_crypto::{Ed25519, SecretKey, Signer};
use suprabft_files::{read_genesis, read_key};
use suprabft_storage::Results;
use tokio::{
    net::TcpListener,
    sync::{mpsc::unbounded_channel, watch},
};

use crate::{
    api::{self, Changes, Health, Limits, Outcomes, Service, StreamLimits, Submitter},
    app::{Application, Calls, Comparisons, Executor, Exports, KvStore, Progress},
    chain::{Chain, Reader},
    error::Error,
    maintenance::backup,
    net::listener::bind,
    observe::{self, Counters, Explorer, Inspector, Metrics, monitor},
    peers::{
        self, Admission, Answerer, Comparer, Dialler, Dropped, Identity, Links, Receiver, Roster,
    },
    pipeline::{
        backlog::Backlog,
        deliverer::Deliverer,
        driver::{Driver, Outlets, Published},
        expirer,
        gauges::Gauges,
        inbox::{DriverHandle, Inbox},
        intake::Intake,
        screener::Screener,
        sealer::Sealer,
        telemetry::Telemetry,
        writer::Writer,
    },
    retention::Pruner,
    runtime::{clock::Clock, height::HeightWatch, parts::Parts, shutdown::Shutdown},
    setup::{
        config::Config,
        data_watch::DataWatch,
        guard::Guard,
        home::Home,
        opening::Freshness,
        reload::{Live, Reloader, Started},
        space::{Space, SpaceWatch},
    },
    snapshots::{self, Joiner, Joining, Maker, Shelf, Sources, Staging},
    stored::{self, Stored},
};

/// What a replica is started with.
#[derive(Clone)]
pub struct Launch {
    pub home: Home,
    pub config: Config,
    /// The settings that were given as flags, and stay when the file is read again.
    pub flags: Vec<(String, String)>,
    pub freshness: Freshness,
    /// In place of the key-value store.
    pub application: Option<Arc<dyn Application>>,
    /// Each SIGHUP sets it.
    pub wants_reload: Arc<AtomicBool>,
    /// Only the first start of a process reads these, since each may be a pipe.
    pub files: Arc<OnceLock<Files>>,
}

#[derive(Clone)]
pub struct Files {
    genesis: Genesis,
    key: SecretKey,
    guard: Arc<Guard>,
}

impl Launch {
    fn read_files(&self) -> Result<Files, Error> {
        if let Some(files) = self.files.get() {
            return Ok(files.clone());
        }
        let files = Files {
            genesis: read_genesis(&self.home.genesis())?,
            key: read_key(&self.home.key())?,
            guard: Arc::new(Guard::load(&self.home, &self.config)?),
        };
        Ok(self.files.get_or_init(|| files).clone())
    }
}

/// Nothing runs until all that can fail has succeeded.
pub fn start(launch: Launch, shutdown: Shutdown) -> Result<Parts, Error> {
    let Files { genesis, key, guard } = launch.read_files()?;
    let Launch { home, config, flags, freshness, application, wants_reload, .. } = launch;
    let me = key.public();
    let store = stored::open_chain(&home, &config, &genesis, me, freshness)?;
    let client_port = bind("client_listen", config.client_listen)?;
    let peer_port = bind("peer_listen", config.peer_listen)?;
    let http_port = bind("http_listen", config.http_listen)?;
    let stored = Stored::open(&home, &config, store, me, application, &shutdown)?;
    let data_watch = DataWatch::new(&home.data(), stored.application.built_in.is_some())?;

    let genesis = genesis.digest();
    let tip = stored.saved.tip.height;
    let identity = Arc::new(Identity::new(&key, genesis));
    let live = Live::new(&config);
    let (handles, pipeline) = build_pipeline(stored, key, &config, &live, &shutdown)?;

    let Config { client_listen: clients, peer_listen: peers, http_listen: http, .. } = config;
    tracing::info!(key = %me, height = tip.0, %clients, %peers, %http, "started");
    let mut parts = Parts::new(shutdown.clone());
    let dialler = Dialler {
        me,
        identity,
        proxy: config.peer_proxy.clone(),
        advertised: config.advertise.clone().unwrap_or(config.peer_listen.to_string()),
        driver: handles.driver.clone(),
    };
    let history = start_history(&mut parts, &home, &dialler, &handles, &config, &live, &shutdown);
    start_peers(&parts, peer_port, dialler, &handles, &history, &live, &shutdown);
    pipeline.start(&mut parts);
    parts.task(expirer::run(handles.intake.clone(), handles.epoch.clone()));
    let inspector = start_observing(&parts, http_port, &handles, &history, &config, &live);
    start_api(&parts, client_port, guard.clone(), inspector, &handles, &config);

    let Handles { chain, results, built_in, space, .. } = handles;
    let store = chain.store.clone();
    parts.thread("data watch", move |shutdown| data_watch.run(&store, shutdown));
    let data = home.data();
    let folders = vec![data.clone(), data.join("chain")];
    let space_watch = SpaceWatch { folders, reserve: live.min_free_space.subscribe(), space };
    parts.thread("space watch", |shutdown| space_watch.run(shutdown));
    parts.thread("backup", move |shutdown| {
        let Chain { store, index, .. } = &*chain;
        let sources =
            backup::Sources { store, index, results: Some(&results), kv: built_in.as_deref() };
        backup::serve(&data, &sources, shutdown)
    });
    let reloader = Reloader::new(home, Started { config, flags, key: me, genesis }, guard, live);
    parts.thread("reloader", move |shutdown| reloader.run(&wants_reload, shutdown));
    Ok(parts)
}

/// The ways to reach the pipeline and the application. It lasts only until the ports are built.
struct Handles {
    signer: Arc<dyn Signer>,
    driver: DriverHandle,
    verifier: watch::Receiver<MessageVerifier>,
    epoch: watch::Receiver<Arc<EpochInfo>>,
    intake: Arc<Intake>,
    backlog: Arc<Backlog>,
    links: Arc<Links>,
    chain: Arc<Chain>,
    reader: Reader,
    calls: Calls,
    progress: Progress,
    results: Arc<Results>,
    built_in: Option<Arc<KvStore>>,
    /// The height that the application has stored.
    stored: HeightWatch,
    exports: Arc<Exports>,
    supports_snapshots: bool,
    space: watch::Sender<Space>,
    comparisons: Arc<Comparisons>,
    telemetry: Arc<Telemetry>,
    counters: Counters,
}

/// The stages that run by themselves, in the order that a transaction passes them.
struct Pipeline {
    sealer: Sealer,
    driver: Driver,
    inbox: Inbox,
    writer: Writer,
    deliverer: Deliverer,
    executor: Executor,
}

impl Pipeline {
    fn start(self, parts: &mut Parts) {
        parts.task(self.sealer.run());
        parts.task(self.driver.run(self.inbox));
        parts.thread("writer", |_| self.writer.run());
        if self.deliverer.chain.is_stateless {
            return;
        }
        parts.thread("deliverer", |shutdown| self.deliverer.run(shutdown));
        parts.thread("executor", |shutdown| self.executor.run(shutdown));
    }
}

fn build_pipeline(
    stored: Stored,
    key: SecretKey,
    config: &Config,
    live: &Live,
    shutdown: &Shutdown,
) -> Result<(Handles, Pipeline), Error> {
    let Stored { store, saved, watermark, index, application, is_stateless } = stored;
    let (to_sealer, submissions) = unbounded_channel();
    let (to_driver, inbox) = DriverHandle::channel();
    let (to_writer, jobs) = mpsc::channel();
    let (raise_synced, synced) = HeightWatch::channel(saved.tip.height);
    let (raise_delivered, delivered) = HeightWatch::channel(index.height());
    let applied = if is_stateless { Height(0) } else { application.applied };
    let (raise_executed, executed) = HeightWatch::channel(applied);
    let stored = applied.min(Height(application.application.applied_height()));
    let (raise_stored, stored) = HeightWatch::channel(stored);
    let space = watch::Sender::new(Space::default());

    let chain = Arc::new(Chain::new(store.clone(), index, delivered, is_stateless));
    let progress = Progress {
        executed: executed.clone(),
        chain: chain.clone(),
        max_lag: config.max_execution_lag,
    };
    let backlog = Arc::new(Backlog::new(config.max_pool_bytes));
    let intake = Intake::new(
        key.public(),
        backlog.clone(),
        progress.clone(),
        space.subscribe(),
        live.draining.subscribe(),
        to_sealer,
    );
    intake.restore(&store, &saved.batches)?;

    let scheme = Arc::new(Ed25519::default());
    let signer = scheme.signer(key);
    let clock = Clock::start();
    let mut replica = Replica::new(signer.clone(), scheme, config.timing(), saved, clock.now());
    if chain.earliest() > Height(0) {
        replica.handle(clock.now(), Input::Horizon(chain.earliest()));
    }
    let published = Published::new(&replica);
    let counters = Counters::default();
    let handles = Handles {
        signer,
        driver: to_driver,
        verifier: published.verifier.subscribe(),
        epoch: published.epoch.subscribe(),
        intake: Arc::new(intake),
        backlog,
        links: Arc::default(),
        reader: Reader::new(chain.clone(), shutdown.clone()),
        comparisons: Arc::new(Comparisons::new(
            chain.clone(),
            application.results.clone(),
            executed,
        )),
        chain,
        calls: Calls::new(&application, counters.dropped_calls.clone()),
        progress,
        results: application.results.clone(),
        built_in: application.built_in.clone(),
        stored,
        exports: Arc::default(),
        supports_snapshots: application.application.supports_snapshots(),
        space,
        telemetry: Arc::default(),
        counters,
    };

    let sealer = Sealer {
        submissions,
        rounds: published.rounds.subscribe(),
        epoch: handles.epoch.clone(),
        signer: handles.signer.clone(),
        backlog: handles.backlog.clone(),
        driver: handles.driver.clone(),
    };
    let outlets = Outlets {
        writer: to_writer,
        network: handles.links.clone(),
        published,
        telemetry: handles.telemetry.clone(),
        dropped_requests: handles.counters.dropped_requests.clone(),
        shutdown: shutdown.clone(),
    };
    let driver = Driver::new(replica, clock, handles.chain.delivered.clone(), outlets);
    let writer = Writer {
        jobs,
        store,
        watermark,
        network: handles.links.clone(),
        driver: handles.driver.clone(),
        synced: raise_synced,
        sync_delay: config.sync_delay,
        telemetry: handles.telemetry.clone(),
    };
    let deliverer = Deliverer {
        synced,
        chain: handles.chain.clone(),
        intake: handles.intake.clone(),
        delivered: raise_delivered,
        telemetry: handles.telemetry.clone(),
    };
    let executor = Executor {
        application: application.application,
        chain: handles.chain.clone(),
        results: application.results,
        executed: raise_executed,
        stored: raise_stored,
        exports: handles.exports.clone(),
    };
    Ok((handles, Pipeline { sealer, driver, inbox, writer, deliverer, executor }))
}

/// What others need of the parts that prune the chain, and that make and fetch snapshots.
struct History {
    shelf: Arc<Shelf>,
    proved_epoch: watch::Receiver<Arc<EpochInfo>>,
    joining: watch::Receiver<Joining>,
    held_back_at: watch::Receiver<Option<Height>>,
}

fn start_history(
    parts: &mut Parts,
    home: &Home,
    dialler: &Dialler,
    handles: &Handles,
    config: &Config,
    live: &Live,
    shutdown: &Shutdown,
) -> History {
    let Handles { chain, driver, space, supports_snapshots, .. } = handles;
    let shelf = Arc::new(Shelf::new(Maker {
        chain: chain.clone(),
        exports: handles.exports.clone(),
        supports_snapshots: *supports_snapshots,
        signer: handles.signer.clone(),
        folder: home.data(),
        space: space.subscribe(),
        shutdown: shutdown.clone(),
        turn: Mutex::new(()),
    }));
    let pruner = Pruner {
        me: dialler.me,
        chain: chain.clone(),
        results: handles.results.clone(),
        stored: handles.stored.clone(),
        shelf: shelf.clone(),
        driver: driver.clone(),
        retain: live.retain.subscribe(),
        space: space.subscribe(),
        log: home.log(),
        held_back_at: watch::Sender::default(),
    };
    let joiner = Joiner {
        chain: chain.clone(),
        supports_snapshots: *supports_snapshots,
        timing: config.timing(),
        driver: driver.clone(),
        sources: Sources::new(dialler.clone(), handles.links.clone()),
        staging: Staging::new(&home.data(), chain.store.genesis().digest()),
        progress: watch::Sender::new(if chain.is_stateless {
            Joining::Asking(None)
        } else {
            Joining::NotNeeded
        }),
        proved_epoch: watch::Sender::new(handles.epoch.borrow().clone()),
        shutdown: shutdown.clone(),
    };
    let history = History {
        shelf,
        proved_epoch: joiner.proved_epoch.subscribe(),
        joining: joiner.progress.subscribe(),
        held_back_at: pruner.held_back_at.subscribe(),
    };
    parts.thread("pruner", |shutdown| pruner.run(shutdown));
    parts.task(joiner.run());
    history
}

fn start_peers(
    parts: &Parts,
    port: TcpListener,
    dialler: Dialler,
    handles: &Handles,
    history: &History,
    live: &Live,
    shutdown: &Shutdown,
) {
    let Handles { links, driver, counters, .. } = handles;
    let identity = dialler.identity.clone();
    let admission = Admission {
        me: dialler.me,
        epoch: handles.epoch.clone(),
        proved_epoch: history.proved_epoch.clone(),
        configured: live.peers.subscribe(),
        links: links.clone(),
        dialler,
        answerer: Answerer { store: handles.chain.store.clone(), shutdown: shutdown.clone() },
        dropped: Dropped {
            messages: counters.dropped_messages.clone(),
            requests: counters.dropped_requests.clone(),
            connections: counters.dropped_connections.clone(),
        },
        stop: shutdown.token().clone(),
    };
    let comparer = Comparer {
        comparisons: handles.comparisons.clone(),
        links: links.clone(),
        shutdown: shutdown.clone(),
    };
    let receiver = Receiver {
        verifier: handles.verifier.clone(),
        driver: driver.clone(),
        comparer: comparer.clone(),
        refused: counters.refused_messages.clone(),
    };
    parts.task(admission.start());
    parts.task(comparer.keep_inviting());
    let dropped = counters.dropped_connections.clone();
    let snapshots = snapshots::routes(history.shelf.clone(), handles.reader.clone());
    parts.task(peers::serve(port, snapshots, identity, links.clone(), receiver, dropped));
}

fn start_observing(
    parts: &Parts,
    port: TcpListener,
    handles: &Handles,
    history: &History,
    config: &Config,
    live: &Live,
) -> Arc<Inspector> {
    let Handles { driver, intake, backlog, reader, telemetry, counters, .. } = handles;
    let inspector = Arc::new(Inspector {
        me: handles.signer.public(),
        timing: config.timing(),
        pipeline: Gauges::new(driver.clone(), intake.clone(), backlog.clone()),
        reader: reader.clone(),
        application: handles.progress.clone(),
        comparisons: handles.comparisons.clone(),
        telemetry: telemetry.clone(),
        roster: Roster::new(handles.links.clone()),
        reloads: live.report.subscribe(),
        joining: history.joining.clone(),
        space: handles.space.subscribe(),
        pruning_held_back_at: history.held_back_at.clone(),
    });
    let metrics = Metrics { telemetry: telemetry.clone(), counters: counters.clone() };
    let explorer = Explorer {
        inspector: inspector.clone(),
        telemetry: telemetry.clone(),
        reader: config.client_tokens.is_none().then(|| reader.clone()),
    };
    let dropped = counters.dropped_connections.clone();
    parts.task(observe::serve(port, inspector.clone(), metrics, explorer, dropped));
    parts.task(monitor::run(inspector.clone()));
    inspector
}

fn start_api(
    parts: &Parts,
    port: TcpListener,
    guard: Arc<Guard>,
    inspector: Arc<Inspector>,
    handles: &Handles,
    config: &Config,
) {
    let Handles { signer, reader, calls, epoch, counters, .. } = handles;
    let screener =
        Screener { reader: reader.clone(), application: calls.clone(), epoch: epoch.clone() };
    let service = Service {
        submitter: Submitter { screener, intake: handles.intake.clone(), reader: reader.clone() },
        changes: Changes {
            me: signer.public(),
            verifier: handles.verifier.clone(),
            driver: handles.driver.clone(),
            reader: reader.clone(),
            roster: Roster::new(handles.links.clone()),
        },
        outcomes: Outcomes {
            reader: reader.clone(),
            results: handles.results.clone(),
            executed: handles.progress.executed.clone(),
            signer: signer.clone(),
            first_epoch: handles.chain.store.genesis().first_epoch().present(),
        },
        reader: reader.clone(),
        application: calls.clone(),
        inspector: inspector.clone(),
        streams: StreamLimits::new(config.max_client_streams.into()),
    };
    let limits = Limits {
        connections: config.max_client_connections.into(),
        dropped_connections: counters.dropped_connections.clone(),
        dropped_calls: counters.dropped_calls.clone(),
    };
    parts.task(api::serve(port, service, Health::new(inspector), guard, limits));
}
