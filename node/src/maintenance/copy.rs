//! A backup as it lies on disk: what says that it is whole, and checking it.

use std::path::Path;

use serde::{Deserialize, Serialize};
use suprabft_chain::{Archive, BlockDigest, Epoch, Genesis, GenesisDigest, Height};
use suprabft_consensus::VotingState;
use suprabft_files::{genesis_to_toml, read_genesis, read_toml, replace};
use suprabft_storage::{self as storage, Database, Store, check_chain};

use crate::{
    Error,
    setup::home::{DATABASES, sync_folder},
};

/// Until it is whole, a backup's name ends with this and a process id.
pub(super) const PARTIAL: &str = "partial";
/// A backup of format 1 has neither of these two files.
const GENESIS: &str = "genesis.toml";
const LABEL: &str = "backup.toml";

/// The last block in a backup. A log that has lost its end looks like a shorter chain otherwise.
#[derive(Serialize, Deserialize)]
struct Label {
    height: Height,
    block: BlockDigest,
    /// The databases that it was made with. A pruned chain is of no use without the others.
    #[serde(default)]
    databases: Vec<String>,
}

/// What a sound backup holds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Verified {
    pub genesis: GenesisDigest,
    pub height: Height,
    pub block: BlockDigest,
    pub epoch: Epoch,
    /// The blocks below this height had been pruned.
    pub earliest_height: Height,
}

/// Opens the new `copy` of a chain of `genesis`, and records what it holds. Returns its height.
pub(super) fn label(copy: &Path, genesis: &Genesis) -> Result<Height, Error> {
    let tip = open_chain(copy, genesis)?.tip()?;
    let mut databases = Vec::from_iter(DATABASES.map(String::from));
    databases.retain(|name| copy.join(name).exists());
    let label = Label { height: tip.height, block: tip.digest(), databases };
    replace(&copy.join(LABEL), &toml::to_string(&label).expect("it fits TOML"))?;
    replace(&copy.join(GENESIS), &genesis_to_toml(genesis))?;
    sync_folder(copy)?;
    Ok(tip.height)
}

/// Reads every record of a backup, checks each block and proof, and writes nothing. It goes by the
/// backup's own genesis file unless it is given one. `progress` gets each height, and the last.
pub fn verify_backup(
    backup: &Path,
    genesis: Option<&Genesis>,
    progress: impl Fn(Height, Height),
) -> Result<Verified, Error> {
    let ending = backup.extension().unwrap_or_default().to_string_lossy();
    if ending.strip_prefix(PARTIAL).is_some_and(|id| id.parse::<u32>().is_ok()) {
        return Err(unsound(backup, "it was interrupted"));
    }
    if !backup.join("chain").is_dir() {
        return Err(Error::Setup(format!("{} is not a backup; check the path", backup.display())));
    }
    let own = backup.join(GENESIS);
    let genesis = match genesis {
        Some(genesis) => genesis.clone(),
        None if own.exists() => read_genesis(&own)?,
        None => {
            let backup = backup.display();
            return Err(Error::Setup(format!("{backup} has no genesis file; give --genesis")));
        }
    };
    let store = open_chain(backup, &genesis)?;
    let verified = check(backup, &store, progress).map_err(|error| of_copy(backup, error))?;
    if backup.join(LABEL).exists() {
        let Label { height, block, databases } = read_toml(&backup.join(LABEL))?;
        let is_pruned = store.earliest() > Height(0);
        if let Some(lost) = databases.iter().find(|name| is_pruned && !backup.join(name).exists()) {
            return Err(unsound(backup, &format!("it lacks {lost}/, which it was made with")));
        }
        let found = store.committed(height).map_err(|error| of_copy(backup, error))?;
        if found.is_none_or(|found| found.block.digest() != block) {
            return Err(unsound(
                backup,
                &format!("it lacks block {height}, which it was made with"),
            ));
        }
    }
    Ok(verified)
}

fn check(
    backup: &Path,
    store: &Store,
    progress: impl Fn(Height, Height),
) -> storage::Result<Verified> {
    let tip = store.tip()?;
    let epoch = check_chain::<VotingState>(store, |height| {
        progress(height, tip.height);
        Ok(())
    })?;
    Database::open_read_only(&backup.join("chain"))?.read_all()?;
    // What a recovery sets aside has none of these, and only a pruned replica's backup has all.
    for name in ["index", "results", "kv"].into_iter().filter(|name| backup.join(name).exists()) {
        let derived = Database::open_read_only(&backup.join(name))?;
        derived.require_genesis(store.genesis().origin().digest())?;
        derived.read_all()?;
    }
    Ok(Verified {
        genesis: store.genesis().digest(),
        height: tip.height,
        block: tip.digest(),
        epoch,
        earliest_height: store.earliest(),
    })
}

/// The copy may be from before a recovery that `genesis` holds.
pub(super) fn open_chain(copy: &Path, genesis: &Genesis) -> Result<Store, Error> {
    let database = Database::open_read_only(&copy.join("chain"));
    let database = database.map_err(|error| of_copy(copy, error))?;
    let found = database.genesis()?;
    let Some(genesis) = genesis.find(found) else {
        return Err(Error::Setup(format!(
            "{} is of the genesis {found}, and not of {}; if the chain has been recovered since, \
             adopt its genesis file first",
            copy.display(),
            genesis.digest()
        )));
    };
    Ok(Store::of_copy(database, genesis)?)
}

/// The advice for a replica's own damaged database is wrong for a copy.
fn of_copy(copy: &Path, error: storage::Error) -> Error {
    match error {
        storage::Error::Damaged { path, detail } => {
            unsound(copy, &format!("in {}, {detail}", path.display()))
        }
        other => other.into(),
    }
}

fn unsound(backup: &Path, why: &str) -> Error {
    Error::Storage(format!("the backup {} is not sound ({why}); use another", backup.display()))
}
