//! What the parts of a running replica have in common.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::{Mutex, RwLock};
use suprabft_chain::Timestamp;
use suprabft_consensus::{MessageVerifier, Now};
use suprabft_crypto::Signer;
use tokio::{sync::Semaphore, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::{
    Error,
    app::Execution,
    chain::Chain,
    peers::Links,
    pipeline::{driver::Inlets, intake::Intake, telemetry::Telemetry},
    setup::{config::Config, home::Home},
};

/// Work on fewer bytes than this takes less time than handing it to another thread.
const LIGHT_BYTES: usize = 32 << 10;

pub struct Shared {
    pub home: Home,
    pub config: Config,
    pub signer: Arc<dyn Signer>,
    pub started: Instant,
    /// As of the driver's last turn.
    pub verifier: RwLock<MessageVerifier>,
    pub driver: Inlets,
    pub links: Links,
    pub intake: Intake,
    pub chain: Chain,
    pub execution: Execution,
    pub telemetry: Telemetry,
    pub client_threads: Arc<Semaphore>,
    /// What is wrong with the files that were last reread.
    pub complaints: Mutex<Vec<String>>,
    /// When the reloader last finished with the files.
    pub reloader_seen: Mutex<Instant>,
    /// When the write that is under way began.
    pub writing_since: Mutex<Option<std::time::Instant>>,
    pub stop: CancellationToken,
    pub failure: Mutex<Option<Error>>,
}

impl Shared {
    pub fn now(&self) -> Now {
        Now { elapsed: self.started.elapsed(), wall: wall_clock() }
    }

    /// Stops the replica. The first cause is the one reported.
    pub fn fail(&self, error: impl Into<Error>) {
        self.failure.lock().get_or_insert(error.into());
        self.stop.cancel();
    }

    /// Runs `work` where it cannot hold up the tasks that carry votes.
    pub async fn aside<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let shared = self.clone();
        match tokio::task::spawn_blocking(move || work(&shared)).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and this task with it.
            Err(_) => std::future::pending().await,
        }
    }

    /// As [`Self::aside`], on a share of the threads, so that readers cannot keep them from peers.
    pub async fn for_client<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        self.aside_within(&self.client_threads, work).await
    }

    /// As [`Self::aside`], on one of `threads`. It is held until `work` ends, even if nobody waits.
    pub async fn aside_within<T: Send + 'static>(
        self: &Arc<Self>,
        threads: &Arc<Semaphore>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let place = threads.clone().acquire_owned().await;
        self.aside(move |shared| (work(shared), place)).await.0
    }

    /// As [`Self::aside`], unless `work` is on so few `bytes` that it is quicker done here.
    pub async fn weighing<T: Send + 'static>(
        self: &Arc<Self>,
        bytes: usize,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        if bytes < LIGHT_BYTES { work(self) } else { self.aside(work).await }
    }
}

pub fn wall_clock() -> Timestamp {
    Timestamp(0).after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO))
}
