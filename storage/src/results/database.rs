//! The database `results`.

use std::{
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rocksdb::{Direction, WriteBatch};
use suprabft_chain::{
    CertifiedResult, Durability, GenesisDigest, Height, Peaks, ResultCertificate, ResultHeader,
    history_path,
};
use suprabft_crypto::{Hash, codec::Codec};

use super::{
    history::{StoredHeader, first_height},
    outcomes::BlockResults,
};
use crate::{
    Database, Result,
    database::{bytes_in, key},
};

/// Height: that block's outcomes, unless all were empty successes.
const RESULTS: u8 = b'o';
/// Height: that block's [`StoredHeader`], unless the block is of version 1.
const HEADER: u8 = b'h';
/// Height: a certificate for that block's result. See [`BLOCKS_PER_CERTIFICATE`].
const CERTIFICATE: u8 = b'c';
/// Nothing: the latest certificate, and one that has differed from our result. Both outlast the
/// results, which are compared with them when they are worked out again.
const LATEST: u8 = b'l';
const CONFLICT: u8 = b'x';
/// Nothing: the peaks of the headers that are pruned, or that a snapshot has skipped.
const PRUNED: u8 = b'p';
/// Nothing: the height up to which all results are synced. A database may lack it.
const REACHED: u8 = b'z';
/// Height: a digest that formats 1 and 2 kept. It is removed at the opening.
const OLD_DIGEST: u8 = b'g';
const BY_HEIGHT: [u8; 3] = [RESULTS, HEADER, CERTIFICATE];

/// One certificate is kept for about so many blocks, since it proves all earlier results.
const BLOCKS_PER_CERTIFICATE: u64 = 64;
/// What a record takes besides its value.
const OVERHEAD_BYTES: u64 = 24;
/// Each sync adds some 30 bytes to the log, and megabytes of them would count as retained.
const SYNCS_PER_FLUSH: u64 = 4096;
/// Pruned results are compacted away once they are this much, and one part in so many of all.
const LEAST_GARBAGE_BYTES: u64 = 256 << 10;
const GARBAGE_PARTS: u64 = 4;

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
        if results.database.raw_entries(&[OLD_DIGEST], Direction::Forward).next().is_some() {
            let mut batch = WriteBatch::default();
            batch.delete_range([OLD_DIGEST], [OLD_DIGEST + 1]);
            results.database.write(batch, Durability::Buffered)?;
        }
        Ok(results)
    }

    /// The height up to which no result is missing. `None` if the database does not record it.
    pub fn reached(&self) -> Result<Option<Height>> {
        self.database.get(&[REACHED])
    }

    /// Stores the results of the block at `height`, or replaces them when it is executed again.
    pub fn put(
        &self,
        height: Height,
        results: &BlockResults,
        header: Option<&StoredHeader>,
    ) -> Result<()> {
        let mut batch = WriteBatch::default();
        if !results.entries.is_empty() {
            batch.put(key(RESULTS, &height), results.encode());
        }
        if let Some(header) = header {
            batch.put(key(HEADER, &height), header.encode());
        }
        if batch.is_empty() { Ok(()) } else { self.database.write(batch, Durability::Buffered) }
    }

    /// For a result of ours. The certificate before it was for the height `previous`. It is not the
    /// highest while the replica executes certified blocks again.
    pub fn put_certificate(
        &self,
        certificate: &ResultCertificate,
        previous: Height,
        is_highest: bool,
    ) -> Result<()> {
        let height = certificate.header.height;
        let mut batch = WriteBatch::default();
        if is_highest {
            batch.put([LATEST], certificate.encode());
        }
        if height.0 / BLOCKS_PER_CERTIFICATE > previous.0 / BLOCKS_PER_CERTIFICATE {
            batch.put(key(CERTIFICATE, &height), certificate.encode());
        }
        self.database.write(batch, Durability::Buffered)
    }

    pub fn put_conflict(&self, certificate: &ResultCertificate) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put([CONFLICT], certificate.encode());
        self.database.write(batch, Durability::Synced)
    }

    /// Those that a start compares its results with.
    pub fn certificates_to_restore(&self) -> Result<Vec<ResultCertificate>> {
        let kept = self.certificate_up_to(Height(u64::MAX))?;
        let others = [self.database.get(&[LATEST])?, self.database.get(&[CONFLICT])?];
        Ok(kept.into_iter().chain(others.into_iter().flatten()).collect())
    }

    /// The nearest of the few that are kept.
    pub fn certificate_up_to(&self, height: Height) -> Result<Option<ResultCertificate>> {
        self.database.last_up_to(key(CERTIFICATE, &height))
    }

    pub fn certificate_from(&self, height: Height) -> Result<Option<ResultCertificate>> {
        self.database.scan_from(key(CERTIFICATE, &height)).next().transpose()
    }

    /// Forgets the results above `height`, which are about to be worked out again.
    pub fn truncate(&self, height: Height) -> Result<()> {
        let mut batch = WriteBatch::default();
        for kind in BY_HEIGHT {
            batch.delete_range(key(kind, &height.next()), vec![kind + 1]);
        }
        batch.put([REACHED], height.encode());
        self.database.write(batch, Durability::Buffered)
    }

    /// Forgets the results below `prune_height`.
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
        let mut batch = WriteBatch::default();
        for kind in BY_HEIGHT {
            let mut first = None;
            for record in self.database.records_in(vec![kind]..key(kind, &prune_height)) {
                let (key, value) = record?;
                first.get_or_insert(key);
                self.garbage_bytes.fetch_add(value.len() as u64 + OVERHEAD_BYTES, Relaxed);
            }
            if let Some(first) = first {
                batch.delete_range(first.to_vec(), key(kind, &prune_height));
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        batch.put([PRUNED], self.history_after(prune_height.minus(1))?.encode());
        self.database.write(batch, Durability::Buffered)
    }

    /// Takes the peaks of a snapshot, in place of all results up to its height, `last`.
    pub fn begin_after(&self, last: Height, history: &Peaks) -> Result<()> {
        let mut batch = WriteBatch::default();
        for kind in BY_HEIGHT {
            batch.delete_range(vec![kind], key(kind, &last.next()));
        }
        batch.put([PRUNED], history.encode());
        self.database.write(batch, Durability::Buffered)
    }

    /// Those on disk, less what has been pruned.
    pub fn bytes_in_use(&self) -> u64 {
        bytes_in(self.database.path()).saturating_sub(self.garbage_bytes.load(Relaxed))
    }

    pub fn bytes_of_block(&self, height: Height) -> Result<u64> {
        let mut bytes = 0;
        for kind in [RESULTS, HEADER] {
            bytes += self.database.get_bytes(&key(kind, &height))?.map_or(0, |it| it.len() as u64);
        }
        Ok(bytes)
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

    fn stored_header(&self, height: Height) -> Result<Option<StoredHeader>> {
        self.database.get(&key(HEADER, &height))
    }

    pub fn header(&self, height: Height) -> Result<Option<ResultHeader>> {
        Ok(self.stored_header(height)?.map(|stored| stored.header))
    }

    /// The last height up to which no block has a result here, if `executed` is the last of all.
    pub fn floor(&self, executed: Height) -> Result<Height> {
        let first = self.database.scan::<StoredHeader>(HEADER).next().transpose()?;
        Ok(first.map_or(executed, |first| first.header.height.minus(1)))
    }

    /// That of all results up to an executed `height`, which may be the last that is pruned.
    pub fn history_after(&self, height: Height) -> Result<Peaks> {
        let Some(last) = self.header(height)? else { return self.pruned() };
        let first = first_height(&last);
        Peaks::gather(last.history.leaves + 1, |level, leaf| self.node(first, level, leaf))
    }

    /// Proves the result at `height` by the `certificate` of a later one. `None` if it is pruned.
    pub fn prove_earlier(
        &self,
        height: Height,
        certificate: ResultCertificate,
    ) -> Result<Option<CertifiedResult>> {
        let Some(header) = self.header(height)? else { return Ok(None) };
        let first = first_height(&header);
        let leaves = certificate.header.history.leaves;
        // Pruning may take a node meanwhile. Only one of a retained result must be there.
        let node =
            |level, leaf| self.find_node(first, level, leaf).transpose().ok_or(None)?.map_err(Some);
        match history_path(header.history.leaves, leaves, node) {
            Ok(path) => Ok(Some(CertifiedResult { certificate, earlier: Some((header, path)) })),
            Err(None) => Ok(None),
            Err(Some(error)) => Err(error),
        }
    }

    fn pruned(&self) -> Result<Peaks> {
        Ok(self.database.get(&[PRUNED])?.unwrap_or_default())
    }

    /// Leaf 0 is the result at the height `first`.
    fn find_node(&self, first: Height, level: u32, leaf: u64) -> Result<Option<Hash>> {
        Ok(match self.stored_header(first.plus(leaf))? {
            Some(stored) => stored.node(level),
            None => self.pruned()?.node(level, leaf),
        })
    }

    fn node(&self, first: Height, level: u32, leaf: u64) -> Result<Hash> {
        let missing = || format!("the result of block {} is missing", first.plus(leaf));
        self.find_node(first, level, leaf)?.ok_or_else(|| self.database.damaged(missing()))
    }
}
