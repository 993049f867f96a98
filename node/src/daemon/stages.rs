//! Building the stages of the pipeline, and the channels between them.

use std::sync::{Arc, mpsc};

use suprabft_abci::Abci;
use suprabft_application::Application;
use suprabft_chain::{EpochInfo, Height};
use suprabft_consensus::{Input, MessageVerifier, Replica};
use suprabft_crypto::{Ed25519, SecretKey, Signer};
use suprabft_kv::store::KvStore;
use tokio::sync::{mpsc::unbounded_channel, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    app::{Calls, ExecutionProgress, Executor, Exports, Pace, Voted, supervisor},
    chain::{Chain, Reader},
    error::Error,
    fairness::{Contention, Readers, Throttle},
    observe::Counters,
    peers::Links,
    pipeline::{
        backlog::Backlog,
        batcher::Batcher,
        deliverer::Deliverer,
        driver::{Driver, Outlets, Published},
        inbox::{DriverHandle, Inbox},
        pending_set::PendingSet,
        piggyback::Piggyback,
        telemetry::Telemetry,
        writer::Writer,
    },
    results::{Certification, ResultLog},
    runtime::{clock::Clock, height::HeightWatch, parts::Parts, shutdown::Shutdown},
    setup::{config::Config, reload::Live, space::Space},
    stored::Stored,
};

/// The ways to reach the pipeline and the application. It lasts only until the ports are built.
pub struct Handles {
    pub signer: Arc<dyn Signer>,
    pub driver: DriverHandle,
    pub verifier: watch::Receiver<MessageVerifier>,
    pub epoch: watch::Receiver<Arc<EpochInfo>>,
    pub pending_set: Arc<PendingSet>,
    pub backlog: Arc<Backlog>,
    pub links: Arc<Links>,
    pub chain: Arc<Chain>,
    pub reader: Reader,
    pub calls: Calls,
    pub progress: ExecutionProgress,
    pub throttle: Arc<Throttle>,
    pub built_in: Option<Arc<KvStore>>,
    /// The height that the application has stored.
    pub stored: HeightWatch,
    pub exports: Arc<Exports>,
    pub application: Arc<dyn Application>,
    pub space: watch::Sender<Space>,
    pub certification: Arc<Certification>,
    pub telemetry: Arc<Telemetry>,
    pub counters: Counters,
}

/// The stages that run by themselves, in the order that a transaction passes them.
pub struct Pipeline {
    batcher: Batcher,
    driver: Driver,
    inbox: Inbox,
    writer: Writer,
    deliverer: Deliverer,
    executor: Executor,
    /// The application, if it is another process.
    abci: Option<Arc<Abci>>,
}

impl Pipeline {
    pub fn start(self, parts: &mut Parts) {
        parts.task(self.driver.run(self.inbox, self.batcher.run()));
        parts.thread("writer", |_| self.writer.run());
        if self.deliverer.chain.is_stateless {
            return;
        }
        parts.thread("deliverer", |shutdown| self.deliverer.run(shutdown));
        let mut executor = self.executor;
        let certification = executor.certification.clone();
        parts.thread("certifier", move |shutdown| certification.run(shutdown));
        let Some(abci) = self.abci else {
            let never_lost = CancellationToken::new();
            return parts.thread("executor", move |shutdown| executor.run(shutdown, &never_lost));
        };
        let waited_for = abci.clone();
        parts.thread("executor", move |shutdown| supervisor::run(executor, &abci, shutdown));
        parts.thread("hang-up", move |shutdown| supervisor::hang_up_at_stop(&waited_for, shutdown));
    }
}

pub fn build_pipeline(
    stored: Stored,
    key: SecretKey,
    config: &Config,
    live: &Live,
    shutdown: &Shutdown,
) -> Result<(Handles, Pipeline), Error> {
    let Stored { store, saved, watermark, index, application, is_stateless } = stored;
    let (to_batcher, submissions) = unbounded_channel();
    let (to_driver, inbox) = DriverHandle::channel();
    let (to_writer, jobs) = mpsc::channel();
    let (raise_synced, synced) = HeightWatch::channel(saved.tip.height);
    let (raise_delivered, delivered) = HeightWatch::channel(index.height());
    let applied = if is_stateless { Height(0) } else { application.applied };
    let (raise_executed, executed) = HeightWatch::channel(applied);
    let stored = applied.min(Height(application.application.applied_height()));
    let (raise_stored, stored) = HeightWatch::channel(stored);
    let space = watch::Sender::new(Space::default());
    let voted = watch::Sender::new(Voted { committed: saved.tip.height, blocks: Vec::new() });

    let me = key.public();
    let scheme = Arc::new(Ed25519::default());
    let signer = scheme.signer(key);
    let links = Arc::new(Links::default());
    let results = Arc::new(ResultLog::new(
        application.results,
        store.clone(),
        scheme.clone(),
        shutdown.clone(),
    ));
    let certification =
        Arc::new(Certification::new(results.clone(), signer.clone(), links.clone()));
    if !is_stateless {
        certification.start_at(applied)?;
    }
    let certified = certification.certified();
    let chain =
        Arc::new(Chain::new(store.clone(), index, results, delivered, certified, is_stateless));
    let contention = Arc::new(Contention::default());
    let throttle = Arc::new(Throttle::new(me, contention.clone()));
    let progress = ExecutionProgress {
        executed: executed.clone(),
        chain: chain.clone(),
        max_lag: config.max_execution_lag,
        pace: Pace::new(executed.clone(), chain.height()),
        application: application.application.clone(),
    };
    let backlog = Arc::new(Backlog::new(config.max_pool_bytes));
    let pending_set = PendingSet::new(
        me,
        backlog.clone(),
        space.subscribe(),
        live.draining.subscribe(),
        to_batcher,
    );
    pending_set.restore(&store, &saved.batches)?;

    let clock = Clock::start();
    let mut replica = Replica::new(signer.clone(), scheme, config.timing(), saved, clock.now());
    if chain.earliest() > Height(0) {
        replica.handle(clock.now(), Input::PruneHeight(chain.earliest()));
    }
    let published = Published::new(&replica);
    let counters = Counters::default();
    let handles = Handles {
        signer,
        driver: to_driver,
        verifier: published.verifier.subscribe(),
        epoch: published.epoch.subscribe(),
        pending_set: Arc::new(pending_set),
        backlog,
        links,
        reader: Reader::new(chain.clone(), Readers::new(contention), shutdown.clone()),
        certification,
        chain,
        calls: Calls::new(application.application.clone(), counters.dropped_calls.clone()),
        progress,
        throttle,
        built_in: application.built_in.clone(),
        stored,
        exports: Arc::default(),
        application: application.application.clone(),
        space,
        telemetry: Arc::default(),
        counters,
    };

    let batcher = Batcher {
        submissions,
        is_due: published.batch_is_due.subscribe(),
        epoch: handles.epoch.clone(),
        signer: handles.signer.clone(),
        backlog: handles.backlog.clone(),
        driver: handles.driver.clone(),
    };
    let outlets = Outlets {
        writer: to_writer,
        peers: Piggyback::new(handles.links.clone(), handles.backlog.clone()),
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
        voted: voted.clone(),
        sync_delay: config.sync_delay,
        telemetry: handles.telemetry.clone(),
    };
    let deliverer = Deliverer {
        synced,
        chain: handles.chain.clone(),
        pending_set: handles.pending_set.clone(),
        delivered: raise_delivered,
        pace: handles.progress.pace.clone(),
        telemetry: handles.telemetry.clone(),
    };
    let executor = Executor {
        application: application.application,
        epoch: handles.chain.store.genesis().first_epoch(),
        reached: applied,
        recorded: applied,
        chain: handles.chain.clone(),
        certification: handles.certification.clone(),
        voted: voted.subscribe(),
        executed: raise_executed,
        stored: raise_stored,
        exports: handles.exports.clone(),
        throttle: handles.throttle.clone(),
        speculated_blocks: handles.counters.speculated_blocks.clone(),
    };
    Ok((
        handles,
        Pipeline { batcher, driver, inbox, writer, deliverer, executor, abci: application.abci },
    ))
}
