//! Copies a replica's data as RocksDB checkpoints, whether or not it is running.
//!
//! Only the process that has a database open can make its checkpoint. So the command leaves a
//! request in the data folder, and the replica makes the copy there too. That folder is the one
//! place that both are sure to see alike: a service has a `/tmp` of its own, and other rights. The
//! command then moves the copy to where it is wanted.

use std::{
    fs::{self, DirBuilder},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use suprabft_application::Application;
use suprabft_chain::{Archive, Height};
use suprabft_files::{create, read_genesis, replace};
use suprabft_kv::store::KvStore;
use suprabft_storage::{Database, Index, Results, Store};

use super::{
    copy::{PARTIAL, label},
    folders::{Turn, copy_folder},
};
use crate::{
    Error,
    error::at,
    runtime::shutdown::Shutdown,
    setup::{
        home::{Home, sync_folder, unused_name},
        opening::RESTORED,
    },
};

const REQUEST: &str = "backup.request";
const ANSWER: &str = "backup.answer";
const STAGING: &str = "backup.staging";
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const PICK_UP_TIME: Duration = Duration::from_secs(10);
/// A checkpoint flushes some megabytes and makes hard links, so only a stuck replica needs this.
const CHECKPOINT_TIME: Duration = Duration::from_secs(600);

/// `target` must not exist. Returns the height of the chain in it.
pub fn back_up(home: &Home, target: &Path) -> Result<Height, Error> {
    let target = std::path::absolute(target).map_err(at(target))?;
    let is_taken = target.symlink_metadata().is_ok();
    let parent = match target.parent() {
        Some(parent) if !is_taken => parent,
        _ => {
            let target = target.display();
            return Err(Error::Setup(format!("{target} already exists; choose a new folder")));
        }
    };
    home.require_data()?;
    let data = std::path::absolute(home.data()).map_err(at(&home.data()))?;
    let _turn = Turn::take(home)?;
    fs::create_dir_all(parent).map_err(at(parent))?;
    remove_stale_drafts(&target, parent);

    let staging = data.join(STAGING);
    _ = fs::remove_dir_all(&staging);
    let outcome = stage(home, &data, &staging).and_then(|()| deliver(home, &staging, &target));
    _ = fs::remove_dir_all(&staging);
    let height = outcome?;
    sync_folder(parent)?;
    Ok(height)
}

fn stage(home: &Home, data: &Path, staging: &Path) -> Result<(), Error> {
    let is_running = || Database::is_in_use(&data.join("chain"));
    if is_running() {
        return ask_replica(data, is_running);
    }
    home.with_databases(|store, index| {
        let origin = store.genesis().origin().digest();
        let mut results = None;
        let mut kv = None;
        if store.earliest() > Height(0) {
            results = Some(Results::open(&data.join("results"), origin)?);
            if Database::exists(&data.join("kv")).map_err(at(data))? {
                kv = Some(KvStore::open(&data.join("kv"), origin)?);
            }
        }
        Sources { store, index, results: results.as_ref(), kv: kv.as_ref() }.checkpoint(staging)
    })
}

fn ask_replica(data: &Path, is_running: impl Fn() -> bool) -> Result<(), Error> {
    let request = data.join(REQUEST);
    let answer = data.join(ANSWER);
    _ = fs::remove_file(&answer);
    replace(&request, "")?;
    let asked = Instant::now();
    let problem = loop {
        if let Ok(problem) = fs::read_to_string(&answer) {
            _ = fs::remove_file(&answer);
            break problem;
        }
        let is_ignored = asked.elapsed() > PICK_UP_TIME && request.exists();
        if is_ignored || asked.elapsed() > CHECKPOINT_TIME {
            break "the replica did not respond; check its log".into();
        }
        if !is_running() && !answer.exists() {
            break "the replica stopped during the backup; try again".into();
        }
        thread::sleep(LOOK_INTERVAL);
    };
    _ = fs::remove_file(&request);
    if problem.is_empty() { Ok(()) } else { Err(Error::Setup(problem)) }
}

/// `target` comes to exist only once it is whole, synced, and has been opened by this process.
fn deliver(home: &Home, staging: &Path, target: &Path) -> Result<Height, Error> {
    let draft = target.with_added_extension(format!("{PARTIAL}{}", std::process::id()));
    let finish = || {
        match fs::rename(staging, &draft) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                copy_folder(staging, &draft)
            }
            moved => moved,
        }
        .map_err(at(target))?;
        Database::open_read_only(&draft.join("index"))?;
        let height = label(&draft, &read_genesis(&home.genesis())?)?;
        home.give_to_owner(&draft);
        fs::rename(&draft, target).map_err(at(target))?;
        Ok(height)
    };
    finish().inspect_err(|_| _ = fs::remove_dir_all(&draft))
}

/// Removes the drafts of `target` that were left by commands which have died.
fn remove_stale_drafts(target: &Path, parent: &Path) {
    let prefix = target.with_added_extension(PARTIAL);
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let path = entry.path();
        if let Some(id) = path.to_string_lossy().strip_prefix(&*prefix.to_string_lossy())
            && id.parse::<u32>().is_ok()
            && !Path::new("/proc").join(id).exists()
        {
            _ = fs::remove_dir_all(&path);
        }
    }
}

/// The replica's side: answers requests until it stops.
pub fn serve(data: &Path, sources: &Sources, shutdown: &Shutdown) -> Result<(), Error> {
    while !shutdown.has_begun() {
        if fs::remove_file(data.join(REQUEST)).is_ok() {
            let problem = match sources.checkpoint(&data.join(STAGING)) {
                Ok(()) => String::new(),
                Err(error) => error.to_string(),
            };
            if let Err(error) = replace(&data.join(ANSWER), &problem) {
                tracing::warn!("cannot answer a request for a backup: {error}");
            }
        }
        thread::park_timeout(LOOK_INTERVAL);
    }
    Ok(())
}

/// The open databases of a replica.
pub struct Sources<'a> {
    pub store: &'a Store,
    pub index: &'a Index,
    /// These two are needed only if blocks have been pruned. Otherwise replaying gives them back.
    pub results: Option<&'a Results>,
    pub kv: Option<&'a KvStore>,
}

impl Sources<'_> {
    /// Each goes before the one that it must not be ahead of, and nothing is pruned in between.
    fn checkpoint(&self, target: &Path) -> Result<(), Error> {
        let _paused = self.store.pause_upkeep();
        begin_copy(target)?;
        if self.store.earliest() > Height(0) {
            self.checkpoint_state(target)?;
        }
        self.index.checkpoint(&target.join("index"))?;
        self.store.checkpoint(&target.join("chain"))?;
        sync_folder(target)
    }

    fn checkpoint_state(&self, target: &Path) -> Result<(), Error> {
        let mut reached = self.index.stored_height()?;
        if let Some(kv) = self.kv {
            reached = reached.min(Height(kv.applied_height()));
            kv.checkpoint(&target.join("kv"))?;
        }
        if let Some(results) = self.results {
            reached = reached.min(results.reached()?.unwrap_or(reached));
            results.checkpoint(&target.join("results"))?;
        }
        if reached.next() < self.store.earliest() {
            let lost = "this replica has lost its state; back it up once it has joined again";
            return Err(Error::Setup(lost.into()));
        }
        Ok(())
    }
}

/// Copies the chain to a numbered folder of this `name` in `data`, as a backup without its index.
pub fn set_aside(store: &Store, data: &Path, name: &str) -> Result<PathBuf, Error> {
    let draft = data.join(name);
    let numbered = unused_name(data, name);
    let copy = || {
        begin_copy(&draft)?;
        store.checkpoint(&draft.join("chain"))?;
        label(&draft, store.genesis())?;
        fs::rename(&draft, &numbered).map_err(at(&draft))
    };
    _ = fs::remove_dir_all(&draft);
    copy().inspect_err(|_| _ = fs::remove_dir_all(&draft))?;
    sync_folder(data)?;
    Ok(numbered)
}

/// The mark comes first, in case the copy is put in place of `data` by hand.
fn begin_copy(target: &Path) -> Result<(), Error> {
    DirBuilder::new().mode(0o700).create(target).map_err(at(target))?;
    let notice = "A replica that starts from this backup rejoins first.\n";
    Ok(create(&target.join(RESTORED), notice, 0o644)?)
}
