//! Databases that hold only what follows from the chain, and so are rebuilt when they are damaged.

use std::{fs, io, path::Path};

use rocksdb::Options;
use suprabft_chain::GenesisDigest;

use crate::{
    Database, Error, Result,
    blobs::LEAST_BLOB_BYTES,
    error::{DAMAGED, mark_for_rebuilding},
};

/// Opening reads this much to find damage early. The rest is found when it is used.
const SKIMMED_BYTES: usize = 16 << 20;
/// A value may be at any place in a blob file, and so counts as a read of its own.
const BYTES_PER_READ: usize = 8 << 10;

impl Database {
    /// As [`Self::open`], but damage found now or later marks the database to be rebuilt.
    pub fn open_derived(path: &Path, options: &Options, genesis: GenesisDigest) -> Result<Self> {
        if path.join(DAMAGED).exists() {
            let detail = "it was found so earlier".into();
            return Err(Error::Rebuildable { path: path.to_owned(), detail });
        }
        let mut database = Self::open(path, options, genesis).map_err(mark_for_rebuilding)?;
        database.is_derived = true;
        database.skim()?;
        Ok(database)
    }

    fn skim(&self) -> Result<()> {
        let mut entries = self.db.raw_iterator();
        entries.seek_to_first();
        let mut bytes = 0;
        while bytes < SKIMMED_BYTES
            && let Some((key, value)) = entries.item()
        {
            let least = if value.len() < LEAST_BLOB_BYTES { 0 } else { BYTES_PER_READ };
            bytes += least.max(key.len() + value.len());
            entries.next();
        }
        entries.status().map_err(|error| self.error(error))
    }

    /// Deletes a derived database that is not open. Its folder stays, since it may be a mount.
    pub fn discard(path: &Path) -> io::Result<()> {
        // The mark goes last, so that a crash cannot leave a part that looks whole.
        let folder = fs::File::open(path)?;
        fs::write(path.join(DAMAGED), "")?;
        folder.sync_all()?;
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            if entry.file_name() != DAMAGED && !entry.file_type()?.is_dir() {
                fs::remove_file(entry.path())?;
            }
        }
        folder.sync_all()?;
        fs::remove_file(path.join(DAMAGED))
    }
}
