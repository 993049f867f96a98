//! Opening the application and its results, and making sure that they fit the chain.

use std::{path::Path, sync::Arc};

use suprabft_chain::{Archive, Height};
use suprabft_storage::{Results, Store};

use super::{application::Application, kv::KvStore};
use crate::{
    error::Error,
    setup::{home::Home, opening},
};

pub struct Opened {
    pub application: Arc<dyn Application>,
    /// The same, if it is the key-value store. That lives in the data folder, and its check never
    /// waits.
    pub built_in: Option<Arc<KvStore>>,
    pub results: Arc<Results>,
    /// Execution goes on from the next height.
    pub applied: Height,
    /// It cannot go on without a snapshot, since blocks that it needs are pruned.
    pub is_lost: bool,
}

/// Takes the program's `own` application, or else the key-value store, for the chain in `store`.
pub fn open(
    home: &Home,
    store: &Store,
    own: Option<Arc<dyn Application>>,
) -> Result<Opened, Error> {
    let origin = store.genesis().origin().digest();
    let tip = store.tip()?.height;
    let results = opening::open_results(home, origin)?;
    let reached = results.reached()?;
    let objection = |applied: Height| {
        if applied > tip {
            Some("it is ahead of the chain")
        } else if reached.is_some_and(|reached| applied > reached) {
            Some("the results of blocks that it has executed are lost")
        } else {
            None
        }
    };
    let mut built_in = None;
    let application = match own {
        Some(application) => application,
        None => {
            let store = opening::open_or_rebuild(
                &home.data().join("kv"),
                |path: &Path| KvStore::open(path, origin),
                |store| objection(Height(store.applied_height())),
            )?;
            built_in.insert(Arc::new(store)).clone()
        }
    };
    let applied = Height(application.applied_height());
    let earliest = store.earliest();
    let is_pruned = earliest > Height(1);
    let is_lost = applied.next() < earliest || (is_pruned && objection(applied).is_some());
    if is_lost && !application.supports_snapshots() {
        return Err(Error::Setup(format!(
            "the application is at height {applied}, and cannot go on from there, since the blocks \
             below {earliest} are pruned and it does not support snapshots; put back its state, or \
             move the data folder away to fetch the chain from an archive"
        )));
    }
    if !is_lost {
        if let Some(why) = objection(applied) {
            return Err(Error::Setup(format!(
                "the application is at height {applied}, and {why}; remove the application's \
                 state, and it is rebuilt from the chain"
            )));
        }
        results.truncate(applied)?;
    }
    Ok(Opened { application, built_in, results: Arc::new(results), applied, is_lost })
}
