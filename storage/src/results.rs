//! What the application answered for each transaction, and the running digest of those answers.

use std::{
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use rocksdb::{Direction, WriteBatch};
use suprabft_chain::{Durability, GenesisDigest, Height};
use suprabft_crypto::{Hash, codec::Codec, sha256, struct_codec, tagged};

use crate::{
    Database, Result,
    database::{bytes_in, key},
};

/// Height: that block's results, unless all were empty successes.
const RESULTS: u8 = b'o';
/// Height: the running digest, for the same blocks.
const DIGEST: u8 = b'g';
/// Nothing: the height up to which all results are synced. A database may lack it.
const REACHED: u8 = b'z';

/// What a block with results takes beside them: two keys and a digest.
const OVERHEAD_BYTES: u64 = 80;
/// Each sync adds some 30 bytes to the log, and megabytes of them would count as retained.
const SYNCS_PER_FLUSH: u64 = 4096;
/// Pruned results are compacted away once they are this much, and one part in so many of all.
const LEAST_GARBAGE_BYTES: u64 = 256 << 10;
const GARBAGE_PARTS: u64 = 4;

/// The application's answer, or its reason for failing. The default is an empty success.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredOutcome {
    pub failed: bool,
    pub data: Bytes,
}
struct_codec!(StoredOutcome { failed, data });

impl From<std::result::Result<Bytes, String>> for StoredOutcome {
    fn from(outcome: std::result::Result<Bytes, String>) -> Self {
        match outcome {
            Ok(data) => Self { failed: false, data },
            Err(reason) => Self { failed: true, data: reason.into() },
        }
    }
}

/// The outcomes of one block that are not empty successes, each with its transaction's index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockResults {
    pub entries: Vec<(u32, StoredOutcome)>,
}
struct_codec!(BlockResults { entries });

impl BlockResults {
    /// In place of an index, for what the application says of the whole block.
    pub const SUMMARY: u32 = u32::MAX;

    pub fn summary(&self) -> Bytes {
        self.get(Self::SUMMARY).data
    }

    pub fn get(&self, index: u32) -> StoredOutcome {
        match self.entries.binary_search_by_key(&index, |(index, _)| *index) {
            Ok(at) => self.entries[at].1.clone(),
            Err(_) => StoredOutcome::default(),
        }
    }
}

pub struct Results {
    database: Database,
    /// Pruned, and still on disk.
    garbage_bytes: AtomicU64,
    syncs: AtomicU64,
}

impl Results {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let is_new = !path.join("CURRENT").exists();
        let options = Database::options(4 << 20, 4 << 20);
        let database = Database::open_derived(path, &options, genesis)?;
        let results = Self { database, garbage_bytes: 0.into(), syncs: 0.into() };
        if is_new {
            results.sync(Height(0))?;
        }
        Ok(results)
    }

    /// The height up to which no result is missing. `None` if the database does not record it.
    pub fn reached(&self) -> Result<Option<Height>> {
        self.database.get(&[REACHED])
    }

    /// Stores the results of the block at `height`, or replaces them when it is executed again.
    pub fn put(&self, height: Height, results: &BlockResults) -> Result<()> {
        let encoding = results.encode();
        let link = (self.digest_at(height.minus(1))?, (height, sha256(&encoding)));
        let mut batch = WriteBatch::default();
        batch.put(key(DIGEST, &height), sha256(&tagged("results", &link)));
        batch.put(key(RESULTS, &height), encoding);
        self.database.write(batch, Durability::Buffered)
    }

    /// Forgets the results above `height`, which are about to be worked out again.
    pub fn truncate(&self, height: Height) -> Result<()> {
        let mut batch = WriteBatch::default();
        for kind in [RESULTS, DIGEST] {
            batch.delete_range(key(kind, &height.next()), vec![kind + 1]);
        }
        batch.put([REACHED], height.encode());
        self.database.write(batch, Durability::Buffered)
    }

    /// Forgets the outcomes below `prune_height`. The running digest stays known from the height
    /// before.
    pub fn prune(&self, prune_height: Height) -> Result<()> {
        self.delete_below(prune_height)?;
        let tolerated = LEAST_GARBAGE_BYTES.max(bytes_in(self.database.path()) / GARBAGE_PARTS);
        if self.garbage_bytes.load(Relaxed) >= tolerated {
            self.database.compact()?;
            self.garbage_bytes.store(0, Relaxed);
        }
        Ok(())
    }

    /// It deletes no range twice. RocksDB's memory, and the time of each read, grow with the square
    /// of the number of deletions that overlap.
    fn delete_below(&self, prune_height: Height) -> Result<()> {
        let mut heights = None;
        for entry in self.database.raw_entries(&[RESULTS], Direction::Forward) {
            let (key, results) = entry?;
            let height: Height = self.database.decode(key.slice(1..))?;
            if height >= prune_height {
                break;
            }
            heights.get_or_insert((height, height)).1 = height;
            self.garbage_bytes.fetch_add(results.len() as u64 + OVERHEAD_BYTES, Relaxed);
        }
        let Some((first, last)) = heights else { return Ok(()) };
        let oldest_digest = self.database.entries::<Height, Hash>(DIGEST).next().transpose()?;
        let first_digest = oldest_digest.map_or(first, |(height, _)| height);
        let mut batch = WriteBatch::default();
        batch.delete_range(key(RESULTS, &first), key(RESULTS, &last.next()));
        batch.delete_range(key(DIGEST, &first_digest), key(DIGEST, &last));
        self.database.write(batch, Durability::Buffered)
    }

    /// Takes `digest` for that of all outcomes up to `last`, in place of those.
    pub fn begin_after(&self, last: Height, digest: Hash) -> Result<()> {
        let mut batch = WriteBatch::default();
        for kind in [RESULTS, DIGEST] {
            batch.delete_range(vec![kind], key(kind, &last.next()));
        }
        batch.put(key(DIGEST, &last), digest);
        self.database.write(batch, Durability::Buffered)
    }

    /// Those on disk, less what has been pruned.
    pub fn bytes_in_use(&self) -> u64 {
        bytes_in(self.database.path()).saturating_sub(self.garbage_bytes.load(Relaxed))
    }

    pub fn bytes_of_block(&self, height: Height) -> Result<u64> {
        Ok(self.database.get_bytes(&key(RESULTS, &height))?.map_or(0, |it| it.len() as u64))
    }

    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        self.database.checkpoint(path)
    }

    /// Call once the results up to `height` are all stored.
    pub fn sync(&self, height: Height) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put([REACHED], height.encode());
        self.database.write(batch, Durability::Synced)?;
        let syncs = self.syncs.fetch_add(1, Relaxed) + 1;
        if syncs.is_multiple_of(SYNCS_PER_FLUSH) { self.database.flush() } else { Ok(()) }
    }

    pub fn get(&self, height: Height) -> Result<BlockResults> {
        Ok(self.database.get(&key(RESULTS, &height))?.unwrap_or_default())
    }

    /// The digest of all results up to an executed height.
    pub fn digest_at(&self, height: Height) -> Result<Hash> {
        Ok(self.database.last_up_to(key(DIGEST, &height))?.unwrap_or_default())
    }
}
