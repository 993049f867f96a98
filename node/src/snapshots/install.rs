//! Putting a snapshot in place, before any part of the replica runs.
//!
//! The chain changes first, in one write. From then on the old state is of no use, so a start that
//! follows a crash finds it lost, and installs the snapshot again.

use std::{collections::BTreeSet, time::Instant};

use foldhash::HashSet;
use suprabft_chain::{
    Archive, BatchDigest, Disk, Durability, Height, Installation, Saved, Snapshot, TxId,
};
use suprabft_consensus::VotingState;
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_storage::{Database, Index, Store};

use super::staging::Staging;
use crate::{
    app::Opened,
    error::{Error, at},
    maintenance::backup::set_aside,
    setup::home::{Home, sync_folder},
};

const SET_ASIDE: &str = "before-snapshot";

pub struct Installer<'a> {
    pub home: &'a Home,
    pub store: &'a Store,
    pub staging: &'a Staging,
    pub application: &'a Opened,
    pub me: PublicKey,
    /// The operator wants every block kept.
    pub is_archive: bool,
}

impl Installer<'_> {
    /// The snapshot that has been fetched, if it is whole and the replica cannot do without it.
    pub fn due(&self, is_stateless: bool) -> Result<Option<Snapshot>, Error> {
        let Some(snapshot) = self.staging.snapshot() else { return Ok(None) };
        let is_needed = is_stateless || snapshot.height() > self.store.tip()?.height;
        let fits = snapshot.height().next() >= self.store.earliest();
        let is_due = is_needed
            && fits
            && self.application.application.supports_snapshots()
            && self.staging.missing(&snapshot).next().is_none();
        Ok(is_due.then_some(snapshot))
    }

    /// The index must not be open. It comes last, so that it is lost until all is done.
    pub fn install(&self, snapshot: &Snapshot) -> Result<(), Error> {
        let began = Instant::now();
        let height = snapshot.height();
        tracing::info!(height = height.0, "installing a snapshot");
        self.staging.sync().map_err(at(&self.staging.folder))?;
        self.change_chain(snapshot)?;
        let index = self.home.data().join("index");
        Database::discard(&index).map_err(at(&index))?;

        let Opened { application, results, .. } = self.application;
        results.truncate(height)?;
        results.begin_after(height, &snapshot.manifest.results)?;
        results.sync(height)?;
        let state = self.staging.items(&snapshot.manifest.state).map(|item| Ok(item?));
        application.restore(height.0, Box::new(state)).map_err(Error::Application)?;

        let block = &snapshot.manifest.block;
        let epoch = self.store.epoch_of(block, None)?;
        let ids = self.staging.items(&snapshot.manifest.ids);
        Index::open(&index, self.store.genesis().origin().digest())?.restore(block, &epoch, ids)?;

        self.staging.remove().map_err(at(&self.staging.folder))?;
        sync_folder(&self.home.data())?;
        tracing::info!(height = height.0, took = ?began.elapsed(), "installed the snapshot");
        Ok(())
    }

    fn change_chain(&self, snapshot: &Snapshot) -> Result<(), Error> {
        let mut store = self.store;
        let height = snapshot.height();
        let saved: Saved<VotingState> = store.load()?;
        if store.committed(height)?.is_some_and(|ours| ours.block.header != snapshot.manifest.block)
        {
            return Err(Error::Halted(format!(
                "a third of the weight has signed a snapshot of another block than ours at height \
                 {height}; keep all data and compare chains with the other operators"
            )));
        }
        // Block 0 is never pruned. A second try after a crash finds nothing more to prune.
        let prunes_blocks = store.earliest().max(Height(1)) <= height.min(saved.tip.height);
        if self.is_archive && prunes_blocks {
            let folder = set_aside(store, &self.home.data(), SET_ASIDE)?;
            let folder = folder.display();
            tracing::warn!("this archive must skip some blocks; {folder} has those that it had");
        }
        let delivered = self.delivered_batches(snapshot, &saved)?;
        let Installation { records, new_epoch } =
            Installation::plan(snapshot, store.genesis(), &saved, self.me, &delivered);
        let voting = new_epoch.map(|epoch| saved.voting.afresh_in(&epoch));
        Ok(store.write(&records, voting.as_ref(), Durability::Synced)?)
    }

    /// Those of our own uncommitted batches whose ids are all in the snapshot.
    fn delivered_batches(
        &self,
        snapshot: &Snapshot,
        saved: &Saved<VotingState>,
    ) -> Result<BTreeSet<BatchDigest>, Error> {
        let mut own = Vec::new();
        for held in saved.batches.iter().filter(|held| held.header.author == self.me) {
            let digest = held.header.digest();
            own.push((digest, self.store.summary(&digest)?.ids));
        }
        let mut undelivered = HashSet::from_iter(own.iter().flat_map(|(_, ids)| ids.clone()));
        if !undelivered.is_empty() {
            for item in self.staging.items(&snapshot.manifest.ids) {
                if let Ok(id) = TxId::take(&mut item.map_err(at(&self.staging.folder))?) {
                    undelivered.remove(&id);
                }
            }
        }
        own.retain(|(_, ids)| ids.iter().all(|id| !undelivered.contains(id)));
        Ok(own.into_iter().map(|(digest, _)| digest).collect())
    }
}
