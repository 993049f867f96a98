//! Builds each part of a replica, and hands it what it uses. No part imports this file.

use std::sync::{Arc, mpsc};

use suprabft_chain::{EpochInfo, Genesis, Saved};
use suprabft_consensus::{MessageVerifier, Replica, VotingState};
use suprabft_crypto::{Ed25519, PublicKey, SecretKey, Signer};
use suprabft_files::{read_genesis, read_key};
use suprabft_storage::{Index, Results, Store};
use tokio::{
    net::TcpListener,
    sync::{mpsc::unbounded_channel, watch},
};

use crate::{
    api::{self, Changes, Health, Limits, Outcomes, Service, StreamLimits, Submitter},
    app::{self, Application, Calls, Comparisons, Executor, Progress},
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
        gauges::Gauges,
        inbox::{DriverHandle, Inbox},
        intake::Intake,
        screener::Screener,
        sealer::Sealer,
        telemetry::Telemetry,
        writer::Writer,
    },
    runtime::{clock::Clock, height::HeightWatch, parts::Parts, shutdown::Shutdown},
    setup::{
        config::Config,
        data_watch::DataWatch,
        guard::Guard,
        home::{Home, not_seated},
        opening::{self, Freshness},
        reload::{Live, Reloader, Started},
        watermark::Watermark,
    },
};

/// What a replica is started with.
pub struct Launch {
    pub home: Home,
    pub config: Config,
    /// The settings that were given as flags, and stay when the file is read again.
    pub flags: Vec<(String, String)>,
    pub freshness: Freshness,
    /// In place of the key-value store.
    pub application: Option<Box<dyn Application>>,
    /// It has a message for each SIGHUP.
    pub reloads: mpsc::Receiver<()>,
    pub shutdown: Shutdown,
}

/// Nothing runs until all that can fail has succeeded.
pub fn start(launch: Launch) -> Result<Parts, Error> {
    let Launch { home, config, flags, freshness, application, reloads, shutdown } = launch;
    let genesis = read_genesis(&home.genesis())?;
    let key = read_key(&home.key())?;
    let me = key.public();
    let guard = Arc::new(Guard::load(&home, &config)?);
    let (store, saved) = open_chain(&home, &config, &genesis, me, freshness)?;
    let client_port = bind("client_listen", config.client_listen)?;
    let peer_port = bind("peer_listen", config.peer_listen)?;
    let http_port = bind("http_listen", config.http_listen)?;
    let watermark = Watermark::open(home.watermark(), &genesis)?;

    let origin = genesis.origin().digest();
    let genesis = genesis.digest();
    let tip = saved.tip.height;
    let index = opening::open_index(&home, origin, tip)?;
    let application = app::open(&home, origin, tip, application)?;
    let data_watch = DataWatch::new(&home.data(), application.is_built_in)?;
    opening::catch_up_index(&index, &store, tip, &shutdown)?;

    let identity = Arc::new(Identity::new(&key, genesis));
    let live = Live::new(&config);
    let stored = Stored { store, saved, watermark, index, application };
    let (handles, pipeline) = build_pipeline(stored, key, &config, &live, &shutdown)?;

    let Config { client_listen: clients, peer_listen: peers, http_listen: http, .. } = config;
    tracing::info!(key = %me, height = tip.0, %clients, %peers, %http, "started");
    let mut parts = Parts::new(shutdown.clone());
    start_peers(&parts, peer_port, identity, &handles, &config, &live, &shutdown);
    pipeline.start(&mut parts);
    let inspector = start_observing(&parts, http_port, &handles, &config, &live);
    start_api(&parts, client_port, guard.clone(), inspector, &handles, &config);

    let Handles { chain, .. } = handles;
    let store = chain.store.clone();
    parts.thread("data watch", move |shutdown| data_watch.run(&store, shutdown));
    let data = home.data();
    parts.thread("backup", move |shutdown| backup::serve(&data, &chain, shutdown));
    let reloader = Reloader::new(home, Started { config, flags, key: me, genesis }, guard, live);
    parts.thread("reloader", move |shutdown| reloader.run(&reloads, shutdown));
    Ok(parts)
}

fn open_chain(
    home: &Home,
    config: &Config,
    genesis: &Genesis,
    me: PublicKey,
    freshness: Freshness,
) -> Result<(Arc<Store>, Saved<VotingState>), Error> {
    let store = opening::open_chain(home, genesis)?;
    let mut saved = store.load()?;
    let mut epochs = genesis.epochs().chain([saved.epoch.clone()]);
    let is_known = epochs.any(|epoch| epoch.committee.seat_of(&me).is_some());
    if !is_known && !config.observer {
        return Err(not_seated(me));
    }
    opening::judge_votes(home, &store, &mut saved.voting, me, freshness)?;
    Ok((Arc::new(store), saved))
}

/// All that was found on disk.
struct Stored {
    store: Arc<Store>,
    saved: Saved<VotingState>,
    watermark: Watermark,
    index: Index,
    application: app::Opened,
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
    let Stored { store, saved, watermark, index, application } = stored;
    let (to_sealer, submissions) = unbounded_channel();
    let (to_driver, inbox) = DriverHandle::channel();
    let (to_writer, jobs) = mpsc::channel();
    let (raise_synced, synced) = HeightWatch::channel(saved.tip.height);
    let (raise_delivered, delivered) = HeightWatch::channel(saved.tip.height);
    let (raise_executed, executed) = HeightWatch::channel(application.applied);

    let chain = Arc::new(Chain::new(store.clone(), index, delivered));
    let progress = Progress {
        executed: executed.clone(),
        chain: chain.clone(),
        max_lag: config.max_execution_lag,
    };
    let backlog = Arc::new(Backlog::new(config.max_pool_bytes));
    let intake =
        Intake::new(backlog.clone(), progress.clone(), live.draining.subscribe(), to_sealer);
    intake.restore(&store, &saved.batches, key.public())?;

    let scheme = Arc::new(Ed25519::default());
    let signer = scheme.signer(key);
    let clock = Clock::start();
    let replica = Replica::new(signer.clone(), scheme, config.timing(), saved, clock.now());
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
        chain,
        calls: Calls::new(&application, counters.dropped_calls.clone()),
        progress,
        results: application.results.clone(),
        comparisons: Arc::new(Comparisons::new(application.results.clone(), executed)),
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
    };
    Ok((handles, Pipeline { sealer, driver, inbox, writer, deliverer, executor }))
}

fn start_peers(
    parts: &Parts,
    port: TcpListener,
    identity: Arc<Identity>,
    handles: &Handles,
    config: &Config,
    live: &Live,
    shutdown: &Shutdown,
) {
    let Handles { links, driver, counters, .. } = handles;
    let me = handles.signer.public();
    let admission = Admission {
        me,
        epoch: handles.epoch.clone(),
        configured: live.peers.subscribe(),
        links: links.clone(),
        dialler: Dialler {
            me,
            identity: identity.clone(),
            proxy: config.peer_proxy.clone(),
            advertised: config.advertise.clone().unwrap_or(config.peer_listen.to_string()),
            driver: driver.clone(),
        },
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
    parts.task(peers::serve(port, identity, links.clone(), receiver, dropped));
}

fn start_observing(
    parts: &Parts,
    port: TcpListener,
    handles: &Handles,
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
