//! Opening the data after whatever has happened to it, and deciding whether the key may sign.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use suprabft_chain::{Disk, Durability, Genesis, GenesisDigest, Height};
use suprabft_consensus::VotingState;
use suprabft_crypto::PublicKey;
use suprabft_files::{create_private_folder, read_text, replace};
use suprabft_storage::{self as storage, Database, Index, LogDamage, Results, Store};

use crate::{
    Error,
    error::at,
    runtime::shutdown::Shutdown,
    setup::{
        home::{ADOPTING, Home, RESTORING, sync_folder, unused_name},
        watermark,
    },
};

/// A data folder with this file makes its replica rejoin.
pub const RESTORED: &str = "RESTORED";
/// A data folder with this file keeps its replica from starting. It holds the cause.
pub const HALTED: &str = "HALTED";
/// This file names the key whose votes the data records. Another key rejoins.
pub const SIGNER: &str = "SIGNER";
/// Where logs are copied before sound records are cut from them.
const DAMAGED_LOGS: &str = "damaged-logs";

/// What the operator says of the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Unknown,
    /// The key may have signed more than it records.
    Stale,
    /// The key has signed nothing that it does not record.
    Current,
}

/// Makes a halt last, whatever a service manager does with the exit status.
pub fn record_halt(home: &Home, cause: &str) {
    if let Err(error) = write_mark(&home.data(), HALTED, cause) {
        tracing::error!("cannot record the halt, so a restart would forget it: {error}");
    }
}

pub fn write_mark(data: &Path, name: &str, text: &str) -> Result<(), Error> {
    replace(&data.join(name), &format!("{text}\n"))?;
    sync_folder(data)
}

pub fn open_chain(home: &Home, genesis: &Genesis) -> Result<Store, Error> {
    home.require_finished(RESTORING)?;
    home.require_finished(ADOPTING)?;
    let data = home.data();
    let halted = data.join(HALTED);
    if halted.symlink_metadata().is_ok() {
        let unknown = |error| format!("of a cause that cannot be read ({error})");
        let cause = fs::read_to_string(&halted).unwrap_or_else(unknown);
        return Err(Error::Halted(format!(
            "this replica has halted, because {}; it starts again once {} is removed",
            cause.trim(),
            halted.display()
        )));
    }
    home.create_data()?;
    home.make_data_private()?;
    let store = open_store(&data, genesis)?;
    home.sync_data()?;
    Ok(store)
}

/// A last record that was never synced held no vote that was sent, and `key.used` tells if it was
/// synced after all. Damage before that is no mere power cut, so the replica rejoins.
pub fn open_store(data: &Path, genesis: &Genesis) -> Result<Store, Error> {
    let chain = data.join("chain");
    cut_chain_log(data)?;
    let store = match Store::open(&chain, genesis) {
        Err(storage::Error::DamagedJournal(damage)) => {
            keep_damaged(data, &damage.segments)?;
            damage.cut().map_err(at(&chain))?;
            Store::open(&chain, genesis)?
        }
        opened => opened?,
    };
    if let Some(segment) = store.torn_segment() {
        report_torn(segment);
    }
    Ok(store)
}

/// The same for RocksDB's own log, which has all of format 1's latest writes.
pub fn cut_chain_log(data: &Path) -> Result<(), Error> {
    let chain = data.join("chain");
    let Some(damage) = LogDamage::find(&chain).map_err(at(&chain))? else { return Ok(()) };
    if damage.is_in_last_record {
        report_torn(&damage.logs[0]);
    } else {
        keep_damaged(data, &damage.logs)?;
    }
    damage.cut().map_err(at(&chain))
}

fn report_torn(log: &Path) {
    tracing::warn!("dropped the last record of {}, which was not written whole", log.display());
}

fn keep_damaged(data: &Path, logs: &[PathBuf]) -> Result<(), Error> {
    let kept = data.join(DAMAGED_LOGS);
    create_private_folder(&kept).map_err(at(&kept))?;
    for log in logs {
        let name = log.file_name().unwrap_or_default().to_string_lossy();
        let mut copy = kept.join(&*name);
        // The same log may have been damaged before.
        if copy.exists() {
            copy = unused_name(&kept, &name);
        }
        fs::copy(log, &copy).map_err(at(log))?;
        File::open(&copy).and_then(|copy| copy.sync_all()).map_err(at(&copy))?;
    }
    sync_folder(&kept)?;
    write_mark(data, RESTORED, "Its log was cut, so the replica rejoins first.")?;
    let (log, kept) = (logs[0].display(), kept.display());
    tracing::error!("{log} is damaged, and is cut there; check the disk. {kept} has a copy");
    Ok(())
}

/// Decides whether `voting` can be trusted to know all that `key` has signed, and records that.
pub fn judge_votes(
    home: &Home,
    mut store: &Store,
    voting: &mut VotingState,
    key: PublicKey,
    freshness: Freshness,
) -> Result<(), Error> {
    let data = home.data();
    let key = key.to_string();
    let restored = data.join(RESTORED);
    let signer = read_text(&data.join(SIGNER)).ok();
    let signer = signer.as_deref().map(str::trim).filter(|signer| !signer.is_empty());
    let rejoining = match freshness {
        Freshness::Stale => true,
        Freshness::Current => false,
        Freshness::Unknown => {
            voting.is_rejoining()
                || restored.exists()
                || signer.is_some_and(|signer| signer != key)
                || watermark::is_ahead_of(&home.watermark(), store.genesis(), voting)?
        }
    };
    if rejoining {
        tracing::warn!(
            "the data may be older than what this key has signed; rejoining before voting"
        );
    }
    if rejoining != voting.is_rejoining() {
        voting.set_rejoining(rejoining);
        store.write(&[], Some(voting), Durability::Synced)?;
    }
    if restored.exists() {
        fs::remove_file(&restored).map_err(at(&restored))?;
    }
    if signer != Some(&key) {
        write_mark(&data, SIGNER, &key)?;
    }
    Ok(())
}

/// This and the other derived databases are stamped with the digest of the chain's `origin`, so that
/// they last through a recovery.
pub fn open_index(home: &Home, origin: GenesisDigest, tip: Height) -> Result<Index, Error> {
    let open = |path: &Path| Index::open(path, origin);
    let objection = |index: &Index| (index.height() > tip).then_some("it is ahead of the chain");
    open_or_rebuild(&home.data().join("index"), open, objection)
}

/// Brings the index up to `tip`, so that a restart never shows clients a shorter chain.
pub fn catch_up_index(
    index: &Index,
    store: &Store,
    tip: Height,
    shutdown: &Shutdown,
) -> Result<(), Error> {
    const BLOCKS_PER_LOG_LINE: u64 = 100_000;
    while index.height() < tip && !shutdown.has_begun() {
        index.deliver_next(store)?;
        if index.height().0.is_multiple_of(BLOCKS_PER_LOG_LINE) {
            tracing::info!("indexing block {} of {tip}", index.height());
        }
    }
    Ok(())
}

pub fn open_results(home: &Home, origin: GenesisDigest) -> Result<Results, Error> {
    open_or_rebuild(&home.data().join("results"), |path| Results::open(path, origin), |_| None)
}

/// Starts a derived database afresh if it is damaged, or if there is an `objection` to it.
pub fn open_or_rebuild<T>(
    path: &Path,
    open: impl Fn(&Path) -> storage::Result<T>,
    objection: impl Fn(&T) -> Option<&'static str>,
) -> Result<T, Error> {
    // Each of these says how far it reaches, so any beginning of its log is a sound state.
    if let Some(damage) = LogDamage::find(path).map_err(at(path))? {
        tracing::warn!("{} is damaged, and is cut there", damage.logs[0].display());
        damage.cut().map_err(at(path))?;
    }
    let why = match open(path) {
        Ok(database) => match objection(&database) {
            None => return Ok(database),
            Some(why) => why.to_owned(),
        },
        Err(storage::Error::Rebuildable { detail, .. }) => format!("it is damaged ({detail})"),
        Err(error) => return Err(error.into()),
    };
    tracing::warn!("rebuilding {} from the chain, since {why}", path.display());
    Database::discard(path).map_err(at(path))?;
    Ok(open(path)?)
}
