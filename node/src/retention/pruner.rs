//! The thread that raises the prune height, and gives back the space below it.

use std::{
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use suprabft_chain::Height;
use suprabft_consensus::{Input, mempool::Claims};
use suprabft_crypto::PublicKey;
use tokio::{runtime::Handle, sync::watch};

use super::policy::{self, RetentionPolicy};
use crate::{
    chain::Chain,
    error::Error,
    pipeline::inbox::DriverHandle,
    runtime::{height::HeightWatch, shutdown::Shutdown},
    setup::{amounts::Retain, log, space::Space},
    snapshots::SnapshotStore,
};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// Weighing a large chain takes long. The pause is at least this many times as long.
const PAUSE_FACTOR: u32 = 20;
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// An application that has held the prune height back at one height for this long is worth a warning.
const HELD_BACK_TIME: Duration = Duration::from_secs(15);

pub struct Pruner {
    pub me: PublicKey,
    pub chain: Arc<Chain>,
    /// The height that the application has stored.
    pub stored: HeightWatch,
    pub snapshot_store: Arc<SnapshotStore>,
    pub driver: DriverHandle,
    pub retain: watch::Receiver<Retain>,
    pub space: watch::Receiver<Space>,
    pub log: PathBuf,
    /// For the status: the height at which the application holds the prune height back.
    pub held_back_at: watch::Sender<Option<Height>>,
}

impl Pruner {
    pub fn run(self, shutdown: &Shutdown) -> Result<(), Error> {
        let mut policy =
            RetentionPolicy::new(self.chain.store.clone(), self.chain.results.stored.clone());
        let mut held_back = None;
        let mut tidied = Height(0);
        while !shutdown.has_begun() {
            let retain = *self.retain.borrow();
            self.chain.store.limit_segments(policy::segment_limits(retain));
            if let Some(bytes) = policy::log_limit(retain)
                && let Err(error) = log::rotate(&self.log, bytes)
            {
                tracing::debug!("cannot rotate the log: {error}");
            }
            self.give_back_space(&mut tidied, shutdown)?;

            let began = Instant::now();
            let wanted = self.wanted(&mut policy, retain)?;
            let pause = LOOK_INTERVAL.max(PAUSE_FACTOR * began.elapsed());
            self.report(wanted, &mut held_back);
            if !self.raise_prune_height(wanted, shutdown)? {
                thread::park_timeout(pause);
            }
        }
        Ok(())
    }

    fn wanted(&self, policy: &mut RetentionPolicy, retain: Retain) -> Result<Height, Error> {
        let mut wanted = Height(0);
        if !self.chain.is_stateless {
            wanted = policy.wanted(retain, self.chain.height())?.unwrap_or(wanted);
        }
        if wanted <= self.chain.earliest() && self.snapshot_store.is_empty() {
            return Ok(wanted);
        }
        let Ok(view) = Handle::current().block_on(self.driver.view()) else { return Ok(Height(0)) };
        self.snapshot_store.review(&view.peers, view.status.height);
        let claims = Claims { peers: &view.peers, committee: &view.epoch.committee, now: view.now };
        wanted = wanted.min(claims.highest_prune_height(self.me, view.status.height));
        match self.snapshot_store.needed_from() {
            Some(needed) if !self.space.borrow().is_nearly_full() => Ok(wanted.min(needed)),
            _ => Ok(wanted),
        }
    }

    fn report(&self, wanted: Height, held_back: &mut Option<(Height, Instant)>) {
        let stored = self.stored.get();
        held_back.take_if(|(height, _)| *height != stored || wanted <= stored.next());
        if wanted > stored.next() {
            held_back.get_or_insert((stored, Instant::now()));
        }
        let lasting = held_back.filter(|(_, since)| since.elapsed() >= HELD_BACK_TIME);
        self.held_back_at.send_replace(lasting.map(|(height, _)| height));
    }

    /// As far as results are certified, and a restart could do without the blocks. Returns whether it has moved.
    fn raise_prune_height(&self, wanted: Height, shutdown: &Shutdown) -> Result<bool, Error> {
        let Chain { store, index, .. } = &*self.chain;
        // A backup copies the application's state first, and needs the blocks from there on.
        let _paused = store.pause_upkeep();
        let executed = wanted.min(self.stored.get().min(self.chain.certified()).next());
        let prune_height = executed.min(index.stored_height()?.next());
        if prune_height < executed {
            index.flush_soon()?;
        }
        if prune_height <= self.chain.earliest().max(Height(1)) {
            return Ok(false);
        }
        let request = self.driver.urgent(Input::PruneHeight(prune_height));
        Handle::current().block_on(shutdown.token().run_until_cancelled(request));
        while self.chain.earliest() < prune_height && !shutdown.has_begun() {
            thread::park_timeout(POLL_INTERVAL);
        }
        Ok(true)
    }

    /// `tidied` is the prune height for which that was last done.
    fn give_back_space(&self, tidied: &mut Height, shutdown: &Shutdown) -> Result<(), Error> {
        let Chain { store, index, is_stateless, .. } = &*self.chain;
        let finish = |step: &dyn Fn() -> suprabft_storage::Result<bool>| {
            while !shutdown.has_begun() && !step()? {}
            Ok::<_, Error>(())
        };
        let earliest = self.chain.earliest();
        if earliest > *tidied {
            finish(&|| store.sweep())?;
            finish(&|| store.remove_segments())?;
            index.prune(earliest);
            if !is_stateless {
                self.chain.results.stored.prune(earliest)?;
            }
            if !shutdown.has_begun() {
                store.compact_if_due()?;
            }
            *tidied = earliest;
        }
        finish(&|| store.pack_segment())
    }
}
