//! Tells when a table, blob file or segment of an open store is lost.

use std::{fs, os::unix::fs::MetadataExt};

use super::{chain::Store, tables::Sealed};

/// Upkeep and merges remove files, so one failure alone may be a race with those.
#[derive(Default)]
pub struct StoreWatch {
    /// The segment that is being written, and its inode.
    newest: Option<(u64, u64)>,
    /// Each look is at one sealed segment, since there may be very many.
    next_sealed: u64,
}

impl StoreWatch {
    /// Says what has happened to the files.
    pub fn check(&mut self, store: &Store) -> Result<(), String> {
        check_tables(store)?;
        self.check_newest(store)?;
        self.check_sealed(store)
    }

    fn check_newest(&mut self, store: &Store) -> Result<(), String> {
        let end = store.tables.applied().map_err(|error| error.to_string())?;
        let path = store.tables.segments.path(end.segment);
        let trouble = || format!("{} was removed, cut short or replaced", path.display());
        let file = fs::metadata(&path).map_err(|_| trouble())?;
        let is_replaced = self
            .newest
            .is_some_and(|(segment, inode)| segment == end.segment && inode != file.ino());
        if is_replaced || !store.tables.segments.reaches(end).unwrap_or(false) {
            return Err(trouble());
        }
        self.newest = Some((end.segment, file.ino()));
        Ok(())
    }

    fn check_sealed(&mut self, store: &Store) -> Result<(), String> {
        let tables = &store.tables;
        let first = tables.first_segment().map_err(|error| error.to_string())?;
        let segment = self.next_sealed.max(first);
        let Some(Sealed { end, tip }) =
            tables.sealed(segment).map_err(|error| error.to_string())?
        else {
            self.next_sealed = first;
            return Ok(());
        };
        let may_be_removed = store.require_retained(tip).is_err();
        if !may_be_removed && !tables.segments.reaches(end).unwrap_or(false) {
            let path = tables.segments.path(segment);
            return Err(format!("{} was removed or cut short", path.display()));
        }
        self.next_sealed = segment + 1;
        Ok(())
    }
}

fn check_tables(store: &Store) -> Result<(), String> {
    let db = &store.database().db;
    let folder = db.path();
    for table in db.live_files().unwrap_or_default() {
        let path = folder.join(table.name.trim_start_matches('/'));
        if !path.metadata().is_ok_and(|file| file.len() >= table.size as u64) {
            return Err(format!("{} was removed or cut short", path.display()));
        }
    }
    // Format 1 has stored its batches in these.
    let needed = db.property_int_value("rocksdb.num-blob-files").ok().flatten().unwrap_or(0);
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let blobs = files.filter(|file| file.path().extension().is_some_and(|kind| kind == "blob"));
    if (blobs.count() as u64) < needed {
        return Err(format!("a blob file in {} was removed", folder.display()));
    }
    Ok(())
}
