//! Building the parts that prune the chain, and that make and fetch snapshots.

use std::sync::Arc;

use parking_lot::Mutex;
use suprabft_chain::{EpochInfo, Height};
use tokio::sync::watch;

use super::stages::Handles;
use crate::{
    peers::Dialler,
    retention::Pruner,
    runtime::{parts::Parts, shutdown::Shutdown},
    setup::{config::Config, home::Home, reload::Live},
    snapshots::{Joiner, Joining, Maker, SnapshotStore, Sources, Staging},
};

/// What the ports need of them.
pub struct History {
    pub snapshot_store: Arc<SnapshotStore>,
    pub proved_epoch: watch::Receiver<Arc<EpochInfo>>,
    pub joining: watch::Receiver<Joining>,
    pub held_back_at: watch::Receiver<Option<Height>>,
}

pub fn start_history(
    parts: &mut Parts,
    home: &Home,
    dialler: &Dialler,
    handles: &Handles,
    config: &Config,
    live: &Live,
    shutdown: &Shutdown,
) -> History {
    let Handles { chain, driver, space, .. } = handles;
    let supports_snapshots = handles.application.supports_snapshots();
    let maker = Arc::new(Maker {
        chain: chain.clone(),
        exports: handles.exports.clone(),
        supports_snapshots,
        signer: handles.signer.clone(),
        folder: home.data(),
        space: space.subscribe(),
        shutdown: shutdown.clone(),
        turn: Mutex::new(()),
        jobs: Mutex::default(),
    });
    let snapshot_store = Arc::new(SnapshotStore::new(maker.clone()));
    let pruner = Pruner {
        me: dialler.me,
        chain: chain.clone(),
        stored: handles.stored.clone(),
        snapshot_store: snapshot_store.clone(),
        driver: driver.clone(),
        retain: live.retain.subscribe(),
        space: space.subscribe(),
        log: home.log(),
        held_back_at: watch::Sender::default(),
    };
    let joiner = Joiner {
        chain: chain.clone(),
        supports_snapshots,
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
        snapshot_store,
        proved_epoch: joiner.proved_epoch.subscribe(),
        joining: joiner.progress.subscribe(),
        held_back_at: pruner.held_back_at.subscribe(),
    };
    parts.thread("pruner", |shutdown| pruner.run(shutdown));
    parts.thread("maker", move |_| {
        maker.outlast_jobs();
        Ok(())
    });
    parts.task(joiner.run());
    history
}
