//! Opening the application and its results, and making sure that they fit the chain.

use std::{path::Path, sync::Arc};

use suprabft_abci::Abci;
use suprabft_application::Application;
use suprabft_chain::{Archive, Height};
use suprabft_files::read_bytes;
use suprabft_kv::store::KvStore;
use suprabft_storage::{Results, Store};

use crate::{
    error::Error,
    setup::{config::Config, home::Home, opening},
};

/// Where the snapshot for an application in another process waits, in the data folder.
const ABCI_SNAPSHOT: &str = "abci-snapshot";

pub enum Choice {
    BuiltIn,
    /// That of the program which runs the replica.
    Own(Arc<dyn Application>),
    Abci(Arc<Abci>),
}

impl Choice {
    pub fn new(
        home: &Home,
        config: &Config,
        own: Option<Arc<dyn Application>>,
    ) -> Result<Self, Error> {
        match (own, config.abci_address()) {
            (None, None) => Ok(Self::BuiltIn),
            (Some(own), None) => Ok(Self::Own(own)),
            (Some(_), Some(_)) => Err(Error::Setup(
                "this program has an application of its own; remove the setting `application`"
                    .into(),
            )),
            (None, Some(address)) => {
                let app_state =
                    config.abci_app_state.as_ref().map(|file| read_bytes(&home.0.join(file)));
                let app_state = app_state.transpose()?.unwrap_or_default().into();
                Ok(Self::Abci(Arc::new(Abci::new(
                    address.into(),
                    app_state,
                    home.data().join(ABCI_SNAPSHOT),
                ))))
            }
        }
    }
}

pub struct Opened {
    pub application: Arc<dyn Application>,
    /// The same, if it is the key-value store. That lives in the data folder, and its check never
    /// waits.
    pub built_in: Option<Arc<KvStore>>,
    /// Or if it is another process.
    pub abci: Option<Arc<Abci>>,
    pub results: Arc<Results>,
    /// Execution goes on from the next height.
    pub applied: Height,
    /// It cannot go on without a snapshot, since blocks that it needs are pruned.
    pub is_lost: bool,
}

/// For the chain in `store`.
pub fn open(home: &Home, store: &Store, choice: Choice) -> Result<Opened, Error> {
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
    let mut abci = None;
    let application = match choice {
        Choice::Own(application) => application,
        Choice::Abci(process) => abci.insert(process).clone(),
        Choice::BuiltIn => {
            let store = opening::open_or_rebuild(
                &home.data().join("kv"),
                |path: &Path| KvStore::open(path, origin),
                |store| objection(Height(store.applied_height())),
            )?;
            built_in.insert(Arc::new(store)).clone()
        }
    };
    // Another process says where it stands only once it is attached.
    let applied = match abci {
        Some(_) => reached.unwrap_or_default().min(tip),
        None => Height(application.applied_height()),
    };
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
    if !is_lost && let Some(why) = objection(applied) {
        return Err(Error::Setup(format!(
            "the application is at height {applied}, and {why}; remove the application's state, and \
             it is rebuilt from the chain"
        )));
    }
    Ok(Opened { application, built_in, abci, results: Arc::new(results), applied, is_lost })
}
