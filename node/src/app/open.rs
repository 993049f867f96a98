//! Opening the application and its results, and making sure that they fit the chain.

use std::{path::Path, sync::Arc};

use suprabft_chain::{GenesisDigest, Height};
use suprabft_storage::Results;

use super::{application::Application, kv::KvStore};
use crate::{
    error::Error,
    setup::{home::Home, opening},
};

pub struct Opened {
    pub application: Arc<dyn Application>,
    /// It is the key-value store, which lives in the data folder and whose check never waits.
    pub is_built_in: bool,
    pub results: Arc<Results>,
    /// Execution goes on from the next height.
    pub applied: Height,
}

/// Takes the program's `own` application, or else the key-value store, for a chain up to `tip`.
pub fn open(
    home: &Home,
    origin: GenesisDigest,
    tip: Height,
    own: Option<Box<dyn Application>>,
) -> Result<Opened, Error> {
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
    let is_built_in = own.is_none();
    let application = match own {
        Some(application) => application,
        None => Box::new(opening::open_or_rebuild(
            &home.data().join("kv"),
            |path: &Path| KvStore::open(path, origin),
            |store| objection(Height(store.applied_height())),
        )?),
    };
    let applied = Height(application.applied_height());
    if let Some(why) = objection(applied) {
        return Err(Error::Setup(format!(
            "the application is at height {applied}, and {why}; remove the application's state, \
             and it is rebuilt from the chain"
        )));
    }
    results.truncate(applied)?;
    Ok(Opened { application: application.into(), is_built_in, results: Arc::new(results), applied })
}
