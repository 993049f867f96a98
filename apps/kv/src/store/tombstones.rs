//! Having RocksDB compact away the tombstones of removed keys, which listings must step over.
//!
//! Left alone, it compacts only as more is written, so they would stay for ever on a quiet chain.

use std::time::{Duration, Instant};

use rocksdb::Options;
use suprabft_storage::{Database, Result};

/// A listing steps over this many in a fraction of a millisecond.
const TOLERATED: usize = 1024;
/// A compaction may rewrite a whole level, so the store asks for one no more often than this.
const FLUSH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Tombstones {
    /// Written since the last flush that was begun here.
    count: usize,
    flushed_at: Option<Instant>,
    has_committed: bool,
}

impl Tombstones {
    /// A table is compacted at once if half of some stretch of it is tombstones.
    pub fn prepare(options: &mut Options) {
        options.add_compact_on_deletion_collector_factory(2 * TOLERATED, TOLERATED, 0.0);
    }

    /// Moves tombstones from memory into a table, where that rule finds them.
    pub fn note_commit(&mut self, database: &Database, removals: usize) -> Result<()> {
        // This also rewrites tables that have no tombstones, so a store that only gets puts is
        // spared it. The first commit deals with what an earlier run has left.
        if !std::mem::replace(&mut self.has_committed, true) || self.flushed_at.is_some() {
            database.compact_last_level();
        }
        self.count += removals;
        let is_too_soon = self.flushed_at.is_some_and(|at| at.elapsed() < FLUSH_INTERVAL);
        if self.count < TOLERATED || is_too_soon {
            return Ok(());
        }
        (self.count, self.flushed_at) = (0, Some(Instant::now()));
        database.begin_flush()
    }
}
