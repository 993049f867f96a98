//! Copying and moving folders so that a crash or a full disk loses nothing.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, chown},
    path::{Path, PathBuf},
};

use suprabft_files::create_private_folder;
use suprabft_storage::{self as storage, Database, JOURNAL};

use crate::{Error, error::at, setup::home::Home};

/// The right to change or copy a home's data, which one command has at a time.
pub struct Turn {
    home: Home,
    _lock: File,
}

impl Turn {
    pub fn take(home: &Home) -> Result<Self, Error> {
        let data = home.data();
        let lock = File::open(&data).map_err(at(&data))?;
        if lock.try_lock().is_err() {
            let busy = "another backup, restore or recovery of this replica is under way";
            return Err(Error::Setup(busy.into()));
        }
        Ok(Self { home: home.clone(), _lock: lock })
    }

    /// For a replica that is stopped, and may have lost its data folder.
    pub fn take_stopped(home: &Home) -> Result<Self, Error> {
        if !home.data().exists() {
            home.create_data()?;
            // Only root can, and only root needs to.
            let owner = home.0.metadata().map_err(at(&home.0))?;
            _ = chown(home.data(), Some(owner.uid()), Some(owner.gid()));
            home.sync_data()?;
        }
        require_stopped(home)?;
        Self::take(home)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.home.give_data_to_owner();
    }
}

pub fn require_stopped(home: &Home) -> Result<(), Error> {
    let chain = home.data().join("chain");
    if Database::is_in_use(&chain) { Err(storage::Error::Locked(chain).into()) } else { Ok(()) }
}

/// Succeeds too if there is no such file.
pub fn remove_if_there(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(at(path)(error)),
        _ => Ok(()),
    }
}

pub fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    create_private_folder(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), &copy)?;
            File::open(&copy)?.sync_all()?;
        }
    }
    File::open(to)?.sync_all()
}

/// Copies the files of a database. The copies can be written, even if the originals cannot.
pub fn copy_files(from: &Path, to: &Path) -> io::Result<()> {
    create_private_folder(to)?;
    if from.join(JOURNAL).is_dir() {
        copy_files(&from.join(JOURNAL), &to.join(JOURNAL))?;
    }
    for file in files_in(from)? {
        copy_file(&from.join(&file), &to.join(&file))?;
    }
    File::open(to)?.sync_all()
}

/// Moves the files of a database. Both folders stay, since either may be a link or a mount.
pub fn move_files(from: &Path, to: &Path) -> io::Result<()> {
    create_private_folder(to)?;
    if from.join(JOURNAL).is_dir() {
        move_files(&from.join(JOURNAL), &to.join(JOURNAL))?;
    }
    let mut copied = Vec::new();
    for file in files_in(from)? {
        match fs::rename(from.join(&file), to.join(&file)) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                copy_file(&from.join(&file), &to.join(&file))?;
                copied.push(file);
            }
            moved => moved?,
        }
    }
    File::open(to)?.sync_all()?;
    for file in copied {
        fs::remove_file(from.join(file))?;
    }
    File::open(from)?.sync_all()
}

fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    let mut copy = File::create(to)?;
    io::copy(&mut File::open(from)?, &mut copy)?;
    copy.sync_all()
}

/// The names of what `folder` holds, less the folders, such as a mount's `lost+found`.
fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if !entry.path().is_dir() {
            names.push(entry.file_name().into());
        }
    }
    Ok(names)
}
