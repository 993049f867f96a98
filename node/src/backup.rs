//! Copies a replica's data as RocksDB checkpoints, whether or not it is running.
//!
//! Only the process that has a database open can make its checkpoint. So the command leaves a
//! request in the data folder, which takes the same rights as reading that folder would.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use suprabft_files::{create, replace};
use suprabft_storage::{Database, Index, Store};

use crate::{
    Error,
    error::at,
    home::{Home, sync_folder},
};

/// A data folder with this file makes its replica rejoin.
pub const RESTORED: &str = "RESTORED";
const REQUEST: &str = "backup.request";
const ANSWER: &str = "backup.answer";
const PICK_UP: Duration = Duration::from_secs(10);

/// `target` must not exist. To restore it, put it in place of `data`.
pub fn back_up(home: &Home, target: &Path) -> Result<(), Error> {
    let target = std::path::absolute(target).map_err(at(target))?;
    let is_running = || Database::is_in_use(&home.data().join("chain"));
    if is_running() {
        return ask_replica(&home.data(), &target, is_running);
    }
    let (store, index) = home.open_existing()?;
    copy(&store, &index, &target)
}

fn ask_replica(data: &Path, target: &Path, is_running: impl Fn() -> bool) -> Result<(), Error> {
    let (request, answer) = (data.join(REQUEST), data.join(ANSWER));
    _ = fs::remove_file(&answer);
    replace(&request, &target.to_string_lossy())?;
    let asked = Instant::now();
    loop {
        if let Ok(problem) = fs::read_to_string(&answer) {
            _ = fs::remove_file(&answer);
            return if problem.is_empty() { Ok(()) } else { Err(Error::Setup(problem)) };
        }
        if asked.elapsed() > PICK_UP && fs::remove_file(&request).is_ok() {
            return Err(Error::Setup("the replica did not respond; check its log".into()));
        }
        if !is_running() && !answer.exists() {
            return Err(Error::Setup(
                "the replica stopped during the backup; delete it and try again".into(),
            ));
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}

/// Answers the request that is waiting, if there is one.
pub fn serve(data: &Path, store: &Store, index: &Index) {
    let Ok(target) = fs::read_to_string(data.join(REQUEST)) else { return };
    _ = fs::remove_file(data.join(REQUEST));
    let problem = copy(store, index, target.as_ref()).err().map(|error| error.to_string());
    if let Err(error) = replace(&data.join(ANSWER), &problem.unwrap_or_default()) {
        tracing::warn!("cannot answer a request for a backup: {error}");
    }
}

/// The index goes first, so that it cannot be ahead of the chain. The application's state is left
/// out, since replaying the chain gives it back.
fn copy(store: &Store, index: &Index, target: &Path) -> Result<(), Error> {
    fs::create_dir(target).map_err(at(target))?;
    create(
        &target.join(RESTORED),
        "A replica that starts from this backup rejoins first.\n",
        0o644,
    )?;
    index.checkpoint(&target.join("index"))?;
    store.checkpoint(&target.join("chain"))?;
    sync_folder(target)
}
