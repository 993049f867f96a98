//! Tells when the files of an open database are removed, replaced or put back to older ones.
//!
//! RocksDB would go on writing to the files that it has open, and all of that would be lost.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::wal::logs_in;

pub struct Presence {
    database: PathBuf,
    last: Sighting,
}

struct Sighting {
    /// The device and inode of the lock file, which stay the same.
    lock: (u64, u64),
    /// The number of the manifest, which only rises.
    manifest: u64,
    /// The number and length of the newest log, which only rise.
    log: (u64, u64),
}

impl Presence {
    /// Call once the database is open.
    pub fn of(database: &Path) -> io::Result<Self> {
        Ok(Self { database: database.to_owned(), last: look(database)? })
    }

    /// Says what has happened to the files. One failure alone may be a race with a flush.
    pub fn check(&mut self) -> Result<(), String> {
        let path = self.database.display();
        let now = look(&self.database).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => format!("{path} or a file in it was removed"),
            _ => format!("{path} can no longer be read ({error})"),
        })?;
        if now.lock != self.last.lock {
            return Err(format!("{path} was replaced"));
        }
        if now.manifest < self.last.manifest || now.log < self.last.log {
            return Err(format!("files in {path} were removed, or replaced by older ones"));
        }
        self.last = now;
        Ok(())
    }
}

fn look(database: &Path) -> io::Result<Sighting> {
    // Opening the lock file, and closing it, would release this process's lock.
    let lock = fs::metadata(database.join("LOCK"))?;

    let current = fs::read_to_string(database.join("CURRENT"))?;
    fs::metadata(database.join(current.trim()))?;
    let manifest = current.trim().trim_start_matches("MANIFEST-").parse().unwrap_or(0);

    let log = match logs_in(database)?.pop() {
        Some((number, path)) => (number, fs::metadata(path)?.len()),
        None => (0, 0),
    };
    Ok(Sighting { lock: (lock.dev(), lock.ino()), manifest, log })
}
