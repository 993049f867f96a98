//! Keeping large values in blob files, and collecting those only when that pays.
//!
//! While RocksDB collects, each merge moves the live values of the oldest quarter of the files, even
//! if all their values are live. So it is let do that only while half of all is garbage.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rocksdb::Options;

use crate::{Database, Result};

/// A smaller value stays in its table.
pub(crate) const LEAST_BLOB_BYTES: usize = 256;
const COLLECTED_SHARE: f64 = 0.25;
/// No merge may come by itself, so one is forced if the oldest files have this share of garbage.
const FORCING_GARBAGE: f64 = 0.5;

#[derive(Default)]
pub struct BlobCollection {
    is_on: AtomicBool,
}

impl BlobCollection {
    pub fn prepare(options: &mut Options) {
        options.set_enable_blob_files(true);
        options.set_min_blob_size(LEAST_BLOB_BYTES as u64);
        options.set_blob_gc_age_cutoff(COLLECTED_SHARE);
        options.set_blob_gc_force_threshold(FORCING_GARBAGE);
    }

    /// Call now and then.
    pub fn review(&self, database: &Database) -> Result<()> {
        let failed = |error| database.error(error);
        let bytes = |property| database.db.property_int_value(property).map_err(failed);
        let all = bytes("rocksdb.live-blob-file-size")?.unwrap_or(0);
        let garbage = bytes("rocksdb.live-blob-file-garbage-size")?.unwrap_or(0);
        let pays = 2 * garbage > all;
        if self.is_on.swap(pays, Relaxed) != pays {
            database.set_option("enable_blob_garbage_collection", &pays.to_string())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rocksdb::WriteBatch;
    use suprabft_chain::GenesisDigest;

    use super::BlobCollection;
    use crate::Database;

    #[test]
    fn files_that_each_keep_a_live_value_are_collected_once_half_is_garbage() {
        let folder = tempfile::tempdir().unwrap();
        let mut options = Database::options(0, 1 << 20);
        BlobCollection::prepare(&mut options);
        let database = Database::open(folder.path(), &options, GenesisDigest([0; 32])).unwrap();
        let collection = BlobCollection::default();
        for round in 0..40_u8 {
            let mut batch = WriteBatch::default();
            batch.put([b'o', round], [round; 300]);
            batch.put(b"often", [round; 100_000]);
            database.write_unlogged(batch).unwrap();
            database.compact().unwrap();
            collection.review(&database).unwrap();
        }
        let bytes = database.db.property_int_value("rocksdb.live-blob-file-size").unwrap();
        assert!(bytes.unwrap() < 1_000_000, "{bytes:?} of 4 MB are left");
        assert_eq!(database.get_bytes(&[b'o', 0]).unwrap().unwrap(), [0; 300]);
    }
}
