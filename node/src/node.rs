//! A replica as a program sees it: one call that runs it until it stops.

use std::{path::PathBuf, sync::Arc, time::Duration};

use futures::FutureExt;
use suprabft_application::Application;
use tokio::{runtime::Builder, task::spawn_blocking, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    app::APPLICATION_THREADS,
    chain::READER_THREADS,
    daemon::{self, Launch},
    error::{Error, no_threads},
    runtime::{parts::STOP_TIME, shutdown::Shutdown, signals},
    setup::{
        config::{Config, LogFormat},
        home::Home,
        log,
        opening::{self, Freshness},
        system,
    },
    snapshots::SNAPSHOT_THREADS,
};

/// Tokio's blocking threads: so many that clients and the application always leave some to peers.
const BLOCKING_THREADS: usize =
    READER_THREADS + APPLICATION_THREADS + SNAPSHOT_THREADS + PEER_THREADS;
const PEER_THREADS: usize = 4;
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
    application: Option<Arc<dyn Application>>,
}

impl Node {
    pub fn new(home: impl Into<PathBuf>) -> Self {
        Self { home: Home(home.into()), options: Options::default(), application: None }
    }

    /// Runs `application` in place of the key-value store.
    pub fn application(self, application: impl Application) -> Self {
        Self { application: Some(Arc::new(application)), ..self }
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
        let Self { home, options, application } = self;
        let config = Config::read(&home.config(), &options.flags)?;
        system::prepare(&config)?;
        system::check_threads()?;
        // Before the start, which may take long. It outlasts a restart, so that no signal is missed.
        let listener = Builder::new_multi_thread().worker_threads(1).enable_io().build();
        let listener = listener.map_err(no_threads)?;
        let stop = CancellationToken::new();
        let launch = Launch {
            wants_reload: listener.block_on(async { signals::listen(&stop) })?,
            home: home.clone(),
            freshness: options.freshness(),
            flags: options.flags,
            application,
            files: Arc::default(),
            config: config.clone(),
        };
        let outcome = run_until_stopped(launch, &stop);
        home.give_data_to_owner();
        // What reads such a log may drop the line of plain text that the caller prints.
        if let Err(error) = &outcome
            && config.log_format == LogFormat::Json
        {
            tracing::error!("{error}");
        }
        outcome
    }
}

/// A replica that has fetched a snapshot starts again, and installs it before anything else runs.
/// Each start has a runtime of its own, whose end closes all connections and with them the databases.
fn run_until_stopped(mut launch: Launch, stop: &CancellationToken) -> Result<(), Error> {
    loop {
        let runtime = Builder::new_multi_thread()
            .worker_threads(worker_threads())
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build();
        let runtime = runtime.map_err(no_threads)?;
        let shutdown = Shutdown::within(stop);
        let outcome = runtime.block_on(serve(launch.clone(), shutdown.clone()));
        if outcome.is_err() || !shutdown.is_restart() || stop.is_cancelled() {
            runtime.shutdown_timeout(SHUTDOWN_TIME);
            return outcome;
        }
        runtime.shutdown_timeout(STOP_TIME);
        // The data now records whether the replica is still rejoining.
        if launch.freshness == Freshness::Stale {
            launch.freshness = Freshness::Unknown;
        }
    }
}

/// Half of the cores, since hashing, writing and delivering have other threads. A worker that is woken
/// to find nothing to do costs more than a vote does.
fn worker_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2)
}

async fn serve(launch: Launch, shutdown: Shutdown) -> Result<(), Error> {
    let home = launch.home.clone();
    let given_up = shutdown.token().clone().cancelled_owned().then(|()| sleep(STOP_TIME));
    let parts = tokio::select! {
        started = spawn_blocking(move || daemon::start(launch, shutdown)) => {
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
        Err(Error::Halted(cause)) => opening::record_halt(&home, cause),
        Err(_) => {}
    }
    outcome
}
