//! Putting a backup in the place of a replica's data.
//!
//! The backup is checked and copied before anything is touched. From then until the end a mark keeps
//! the replica from starting, so that it never runs on half of each.

use std::{
    fs,
    path::{Path, PathBuf},
};

use suprabft_chain::{Genesis, Height};
use suprabft_files::read_genesis;
use suprabft_storage::{Database, JOURNAL, Store};

use super::{
    adopt::{Adopter, GivenUp},
    copy::{Verified, open_chain, verify_backup},
    folders::{Turn, copy_files, move_files, remove_if_there, require_stopped},
};
use crate::{
    Error,
    error::at,
    setup::{
        home::{ADOPTING, DATABASES, Home, RESTORING, sync_folder, unused_name},
        opening::{RESTORED, write_mark},
    },
};

const STAGING: &str = "restore.staging";
/// Where the old data gathers. It gets its number once it is all there.
const SET_ASIDE: &str = "before-restore";

pub struct Restored {
    pub backup: Verified,
    /// Where the data that was there has gone, if there was any.
    pub set_aside: Option<PathBuf>,
    /// How far its chain went, if that could be read.
    pub replaced_height: Option<Height>,
    /// The blocks of the backup that a recovery has given up since.
    pub given_up: Vec<GivenUp>,
}

/// `progress` is that of [`verify_backup`].
pub fn restore(
    home: &Home,
    backup: &Path,
    progress: impl Fn(Height, Height),
) -> Result<Restored, Error> {
    let genesis = read_genesis(&home.genesis())?;
    let turn = Turn::take_stopped(home)?;
    home.require_finished(ADOPTING)?;
    home.make_data_private()?;
    let verified = verify_backup(backup, Some(&genesis), progress)?;

    let staging = home.data().join(STAGING);
    _ = fs::remove_dir_all(&staging);
    let outcome = stage(backup, &staging).and_then(|()| install(home, &staging));
    _ = fs::remove_dir_all(&staging);
    let set_aside = outcome?;
    let replaced_height = set_aside.as_ref().and_then(|folder| height_of(folder, &genesis));
    drop(turn);

    let mut given_up = Vec::new();
    if verified.genesis != genesis.digest() {
        let adopter = Adopter::prepare(home, &genesis)?;
        given_up = adopter.given_up().to_vec();
        adopter.adopt()?;
    }
    Ok(Restored { backup: verified, set_aside, replaced_height, given_up })
}

/// Only a replay shows how far a replica had got that was killed.
fn height_of(data: &Path, genesis: &Genesis) -> Option<Height> {
    let flushed = open_chain(data, genesis).ok()?;
    let chain = data.join("chain");
    let has_journal = chain.join(JOURNAL).exists();
    let replayed = if has_journal { Store::open(&chain, flushed.genesis()).ok() } else { None };
    Some(replayed.unwrap_or(flushed).tip().ok()?.height)
}

fn stage(backup: &Path, staging: &Path) -> Result<(), Error> {
    for name in DATABASES.into_iter().filter(|name| backup.join(name).exists()) {
        let copy = staging.join(name);
        copy_files(&backup.join(name), &copy).map_err(|error| {
            let backup = backup.display();
            Error::Setup(format!("cannot copy {backup} ({error}); the data is as it was"))
        })?;
    }
    Ok(())
}

fn install(home: &Home, staging: &Path) -> Result<Option<PathBuf>, Error> {
    let data = home.data();
    // The copying may have taken long.
    require_stopped(home)?;
    write_mark(&data, RESTORING, "`suprabft restore` has not finished.")?;
    let set_aside = set_aside(&data)?;
    for name in DATABASES.into_iter().filter(|name| staging.join(name).exists()) {
        move_files(&staging.join(name), &data.join(name)).map_err(at(&data.join(name)))?;
    }
    write_mark(&data, RESTORED, "This is a backup, so the replica rejoins first.")?;
    remove_if_there(&data.join(RESTORING))?;
    sync_folder(&data)?;
    Ok(set_aside)
}

/// An interrupted one goes on where it was.
fn set_aside(data: &Path) -> Result<Option<PathBuf>, Error> {
    let gathering = data.join(SET_ASIDE);
    for name in DATABASES {
        let database = data.join(name);
        let has_begun = gathering.join(name).exists();
        if has_begun || Database::exists(&database).map_err(at(&database))? {
            move_files(&database, &gathering.join(name)).map_err(at(&database))?;
        }
    }
    if !gathering.exists() {
        return Ok(None);
    }
    sync_folder(&gathering)?;
    let numbered = unused_name(data, SET_ASIDE);
    fs::rename(&gathering, &numbered).map_err(at(&gathering))?;
    sync_folder(data)?;
    Ok(Some(numbered))
}
