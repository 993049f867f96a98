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
    lock: File,
    manifest: File,
    newest_log: File,
}

/// RocksDB only appends to each of these files, or moves on to one with a higher number.
#[derive(Default)]
struct File {
    number: u64,
    /// Its device and inode.
    identity: (u64, u64),
    length: u64,
}

impl File {
    fn at(path: &Path, number: u64) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self { number, identity: (file.dev(), file.ino()), length: file.len() })
    }

    fn can_follow(&self, earlier: &Self) -> bool {
        let has_grown = self.identity == earlier.identity && self.length >= earlier.length;
        self.number > earlier.number || self.number == earlier.number && has_grown
    }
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
        if !now.lock.can_follow(&self.last.lock) {
            return Err(format!("{path} was replaced"));
        }
        if !now.manifest.can_follow(&self.last.manifest)
            || !now.newest_log.can_follow(&self.last.newest_log)
        {
            return Err(format!("files in {path} were removed, cut short or replaced"));
        }
        self.last = now;
        Ok(())
    }
}

fn look(database: &Path) -> io::Result<Sighting> {
    // Opening the lock file, and closing it, would release this process's lock.
    let lock = File::at(&database.join("LOCK"), 0)?;

    let current = fs::read_to_string(database.join("CURRENT"))?;
    let number = current.trim().trim_start_matches("MANIFEST-").parse().unwrap_or(0);
    let manifest = File::at(&database.join(current.trim()), number)?;

    let newest_log = match logs_in(database)?.pop() {
        Some((number, path)) => File::at(&path, number)?,
        None => File::default(),
    };
    Ok(Sighting { lock, manifest, newest_log })
}
