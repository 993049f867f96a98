//! What all of a replica's databases share: options, the format stamp, typed reads and errors.

use std::{
    fs::{self, DirBuilder, File},
    io, iter,
    ops::Range,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBPinnableSlice, DBRecoveryMode,
    DEFAULT_COLUMN_FAMILY_NAME as DEFAULT_FAMILY, Direction, Env, ErrorKind, FlushOptions,
    IteratorMode, LogLevel, Options, WriteBatch, WriteOptions, checkpoint::Checkpoint,
};
use rustix::fs::OFlags;
use suprabft_chain::{Durability, GenesisDigest};
use suprabft_crypto::codec::Codec;

use crate::{
    Error, Result,
    error::{classify, classify_folder, classify_opening, mark_for_rebuilding},
    format::FORMAT,
    lock::{FolderLock, is_locked_by_rocksdb},
};

const STAMP_KEY: &[u8] = b"\0stamp";
/// For each database.
pub const MAX_OPEN_FILES: i32 = 256;
/// The databases of a process share these. The index merges on two at a time, and each other on one.
/// With fewer, a long merge of the index would hold up the chain's, and then its writes.
const MERGE_THREADS: i32 = 5;
pub(crate) const BLOOM_BITS_PER_KEY: f64 = 12.0;
/// Each flush adds to the manifest, and a start reads all of it. By default it grows to 1 GiB before
/// it is rewritten. RocksDB raises this limit by itself for a database with many tables.
const MANIFEST_BYTES: usize = 64 << 10;
/// Of RocksDB's own messages.
const MESSAGE_LOG_BYTES: usize = 128 << 10;

pub struct Database {
    pub(crate) db: DB,
    pub(crate) is_derived: bool,
    /// Released after `db` has closed. A copy that is only read has none.
    _lock: Option<FolderLock>,
}

/// A key: one byte for the kind of record, and then the encoding of its name.
pub fn key(kind: u8, name: &impl Codec) -> Vec<u8> {
    let mut key = Vec::with_capacity(40);
    key.push(kind);
    name.put(&mut key);
    key
}

/// The bytes of the files in `folder`, and not of those in its folders.
pub(crate) fn bytes_in(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

/// RocksDB would make the folder too, but open to all that the umask lets in.
fn create_folder(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        created => created,
    }
}

impl Database {
    /// Options whose memory use is bounded by `cache_bytes` and a few write buffers.
    pub fn options(cache_bytes: usize, write_buffer_bytes: usize) -> Options {
        Self::options_with(&Cache::new_lru_cache(cache_bytes), write_buffer_bytes)
    }

    pub(crate) fn options_with(cache: &Cache, write_buffer_bytes: usize) -> Options {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(cache);
        table.set_bloom_filter(BLOOM_BITS_PER_KEY, false);
        table.set_cache_index_and_filter_blocks(true);
        table.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_partition_filters(true);
        table.set_metadata_block_size(32 << 10);
        table.set_pin_top_level_index_and_filter(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.set_write_buffer_size(write_buffer_bytes);
        options.set_max_open_files(MAX_OPEN_FILES);
        // Neither way of building RocksDB includes a compression library.
        options.set_compression_type(DBCompressionType::None);
        // The default would silently drop all that follows a damaged record, votes included.
        // `LogDamage` sees to such a record first.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_log_level(LogLevel::Warn);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(MESSAGE_LOG_BYTES);
        options.set_max_manifest_file_size(MANIFEST_BYTES);
        // The default of 4 MiB would be more than some replicas retain.
        options.set_manifest_preallocation_size(MANIFEST_BYTES);
        // A start then does not wait while the gigabytes of an unfinished merge are deleted.
        options.set_avoid_unnecessary_blocking_io(true);
        options.set_stats_dump_period_sec(0);
        options
    }

    /// Writes tables past the page cache, if the file system of the folder `path` can. Filling the
    /// cache with data that is seldom read again took an eighth of a busy replica's time.
    pub fn bypass_page_cache(options: &mut Options, path: &Path) {
        let probe = path.join("direct-io.probe");
        let mut direct = File::options();
        direct.write(true).create(true).custom_flags(OFlags::DIRECT.bits() as i32);
        let works = create_folder(path).and_then(|()| direct.open(&probe)).is_ok();
        _ = fs::remove_file(probe);
        options.set_use_direct_io_for_flush_and_compaction(works);
    }

    /// Whether another process has the database open. Never call it from the one that has.
    pub fn is_in_use(path: &Path) -> bool {
        is_locked_by_rocksdb(path)
    }

    /// Whether the folder `path` holds any of a database's records.
    pub fn exists(path: &Path) -> io::Result<bool> {
        let entries = match fs::read_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            entries => entries?,
        };
        let has_records = |file: PathBuf| {
            file.extension().is_some_and(|kind| kind == "log" || kind == "sst" || kind == "blob")
        };
        Ok(entries.flatten().any(|entry| has_records(entry.path())))
    }

    /// Opens or creates a database of the chain `genesis`, and refuses a newer or foreign one.
    ///
    /// RocksDB writes all that it replays to a new table, so nothing rests on pages of its log that a
    /// failed sync left only in the cache. The `options` must not set `avoid_flush_during_recovery`.
    pub fn open(path: &Path, options: &Options, genesis: GenesisDigest) -> Result<Self> {
        let lock = create_folder(path).and_then(|()| FolderLock::take(path));
        let lock = lock.map_err(|error| classify_folder(path, error))?;
        let lock = lock.ok_or_else(|| Error::Locked(path.to_owned()))?;
        // RocksDB would begin a new database there, and delete the tables of this one.
        let lacks_current = path.join("CURRENT").try_exists().is_ok_and(|is_there| !is_there);
        if lacks_current && Self::exists(path).unwrap_or(false) {
            let detail = "its file CURRENT is missing".into();
            return Err(Error::Damaged { path: path.to_owned(), detail });
        }
        let mut environment = Env::new().map_err(|error| classify(path, error))?;
        environment.set_low_priority_background_threads(MERGE_THREADS);
        let db = DB::open_cf_with_opts(options, path, [(DEFAULT_FAMILY, options.clone())]);
        let database = match db {
            Ok(db) => Self { db, is_derived: false, _lock: Some(lock) },
            Err(error) => {
                drop(lock);
                return Err(classify_opening(path, error));
            }
        };
        match database.get_bytes(STAMP_KEY)? {
            Some(_) => database.require_genesis(genesis)?,
            None => database.write_stamped(WriteBatch::default(), genesis)?,
        }
        Ok(database)
    }

    /// Opens a copy that no replica uses, and leaves it as it is.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        if !Self::exists(path).unwrap_or(true) {
            return Err(Error::Damaged { path: path.to_owned(), detail: "it is empty".into() });
        }
        let options = Self::options(8 << 20, 1 << 20);
        let db = DB::open_for_read_only(&options, path, false);
        let db = db.map_err(|error| classify(path, error))?;
        let database = Self { db, is_derived: false, _lock: None };
        database.genesis()?;
        Ok(database)
    }

    /// The digest that it is stamped with.
    pub fn genesis(&self) -> Result<GenesisDigest> {
        Ok(self.stamp()?.1)
    }

    /// Stamps a database of an earlier format with the present one.
    pub(crate) fn raise_format(&self) -> Result<()> {
        match self.stamp()? {
            (FORMAT, _) => Ok(()),
            (_, genesis) => self.write_stamped(WriteBatch::default(), genesis),
        }
    }

    /// The format is checked first, since a newer one may lay out the rest of the stamp otherwise.
    fn stamp(&self) -> Result<(u32, GenesisDigest)> {
        let stamp = self.get_bytes(STAMP_KEY)?.ok_or_else(|| self.damaged("it is empty"))?;
        let mut stamp = Bytes::from(stamp);
        let unreadable = |_| self.damaged("its format stamp is unreadable");
        let format = u32::take(&mut stamp).map_err(unreadable)?;
        if format > FORMAT {
            return Err(Error::Newer { path: self.db.path().to_owned(), found: format });
        }
        Ok((format, GenesisDigest::decode(stamp).map_err(unreadable)?))
    }

    pub fn require_genesis(&self, expected: GenesisDigest) -> Result<()> {
        let found = self.genesis()?;
        if found != expected {
            return Err(Error::Foreign { path: self.db.path().to_owned(), found, expected });
        }
        Ok(())
    }

    /// Writes `batch`, and with it makes this a database of `genesis`.
    pub(crate) fn write_stamped(
        &self,
        mut batch: WriteBatch,
        genesis: GenesisDigest,
    ) -> Result<()> {
        batch.put(STAMP_KEY, (FORMAT, genesis).encode());
        self.write(batch, Durability::Synced)
    }

    pub fn path(&self) -> &Path {
        self.db.path()
    }

    pub fn get_bytes(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.db.get(key).map_err(|error| self.error(error))
    }

    pub fn get<T: Codec>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get_bytes(key)?.map(|value| self.decode(value)).transpose()
    }

    pub(crate) fn get_many<T: Codec>(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<T>>> {
        let family = self.db.cf_handle(DEFAULT_FAMILY).expect("it was opened by this name");
        let decode = |found: std::result::Result<Option<DBPinnableSlice>, _>| {
            let value = found.map_err(|error| self.error(error))?;
            value.map(|value| self.decode(value.to_vec())).transpose()
        };
        self.db.batched_multi_get_cf(family, keys, false).into_iter().map(decode).collect()
    }

    pub fn write(&self, batch: WriteBatch, durability: Durability) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(durability == Durability::Synced);
        self.db.write_opt(batch, &options).map_err(|error| self.error(error))
    }

    /// It lasts only once it is flushed, and so does each later write.
    pub fn write_unlogged(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        self.db.write_opt(batch, &options).map_err(|error| self.error(error))
    }

    pub fn flush(&self) -> Result<()> {
        self.db.flush().map_err(|error| self.error(error))
    }

    /// Does not wait. The next [`Self::flush`] does, and reports a failure of this one.
    pub fn begin_flush(&self) -> Result<()> {
        let mut options = FlushOptions::default();
        options.set_wait(false);
        match self.db.flush_opt(&options) {
            // Merges are so far behind that writes are stopped. The next flush waits for that too.
            Err(error) if error.kind() == ErrorKind::TryAgain => Ok(()),
            begun => begun.map_err(|error| self.error(error)),
        }
    }

    /// Changes one of RocksDB's options while the database is open.
    pub fn set_option(&self, name: &str, value: &str) -> Result<()> {
        self.db.set_options(&[(name, value)]).map_err(|error| self.error(error))
    }

    /// Has RocksDB rewrite the tables that it has moved to the last level with their tombstones. It
    /// looks for those only when a snapshot is released.
    pub fn compact_last_level(&self) {
        drop(self.db.snapshot());
    }

    /// Gives back the space of all that has been deleted.
    pub fn compact(&self) -> Result<()> {
        self.flush()?;
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    /// A consistent copy at `path`, made of hard links where it can be.
    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        let checkpoint = Checkpoint::new(&self.db).and_then(|c| c.create_checkpoint(path));
        checkpoint.map_err(|error| match classify(path, error) {
            Error::Damaged { detail, .. } => self.damaged(detail),
            other => other,
        })
    }

    /// Reads every record, so that RocksDB checks it against its checksum.
    pub fn read_all(&self) -> Result<()> {
        let mut entries = self.db.raw_iterator();
        entries.seek_to_first();
        while entries.valid() {
            entries.next();
        }
        entries.status().map_err(|error| self.error(error))
    }

    /// The values of all records of one kind, in order of key.
    pub(crate) fn scan<T: Codec>(&self, kind: u8) -> impl Iterator<Item = Result<T>> {
        self.scan_from(vec![kind])
    }

    /// The values of the records of `key`'s kind, from `key` on.
    pub(crate) fn scan_from<T: Codec>(&self, key: Vec<u8>) -> impl Iterator<Item = Result<T>> {
        self.raw_entries(&key, Direction::Forward).map(|entry| self.decode(entry?.1))
    }

    /// The name and the value of all records of one kind.
    pub fn entries<N: Codec, T: Codec>(&self, kind: u8) -> impl Iterator<Item = Result<(N, T)>> {
        self.raw_entries(&[kind], Direction::Forward).map(|entry| {
            let (key, value) = entry?;
            Ok((self.decode(key.slice(1..))?, self.decode(value)?))
        })
    }

    /// The names of the records whose keys begin with `prefix`.
    pub(crate) fn names_in<N: Codec>(&self, prefix: Vec<u8>) -> Result<Vec<N>> {
        let mut options = rocksdb::ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        let name = |entry: std::result::Result<(Box<[u8]>, _), _>| {
            let (key, _value) = entry.map_err(|error| self.error(error))?;
            self.decode(key[1..].to_vec())
        };
        self.db.iterator_opt(IteratorMode::Start, options).map(name).collect()
    }

    /// The value of the last record of `key`'s kind that is not past `key`.
    pub(crate) fn last_up_to<T: Codec>(&self, key: Vec<u8>) -> Result<Option<T>> {
        let last = self.raw_entries(&key, Direction::Reverse).next();
        last.map(|entry| self.decode(entry?.1)).transpose()
    }

    /// The keys and values in `range`. Each is sought only when it is asked for, since the way to it
    /// may lead over many tombstones.
    pub fn records_in(
        &self,
        range: Range<Vec<u8>>,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'_> {
        let mut options = rocksdb::ReadOptions::default();
        options.set_iterate_range(range);
        let mut records = self.db.raw_iterator_opt(options);
        let mut has_begun = false;
        iter::from_fn(move || {
            if !has_begun {
                records.seek_to_first();
                has_begun = true;
            } else if records.valid() {
                records.next();
            }
            let Some((key, value)) = records.item() else {
                return records.status().err().map(|error| Err(self.error(error)));
            };
            Some(Ok((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value))))
        })
    }

    /// Keys and values of the kind of `from`.
    pub(crate) fn raw_entries<'a>(
        &'a self,
        from: &[u8],
        way: Direction,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<'a> {
        let mut options = rocksdb::ReadOptions::default();
        let kind = from[0];
        options.set_iterate_range(vec![kind]..vec![kind + 1]);
        self.db.iterator_opt(IteratorMode::From(from, way), options).map(|entry| {
            let (key, value) = entry.map_err(|error| self.error(error))?;
            Ok((key.into(), value.into()))
        })
    }

    pub fn decode<T: Codec>(&self, value: impl Into<Bytes>) -> Result<T> {
        T::decode(value).map_err(|error| self.damaged(format!("in one of its records, {error}")))
    }

    pub(crate) fn error(&self, error: rocksdb::Error) -> Error {
        self.mark_if_derived(classify(self.db.path(), error))
    }

    pub(crate) fn failed(&self, detail: impl ToString) -> Error {
        Error::Io { path: self.path().to_owned(), detail: detail.to_string() }
    }

    pub(crate) fn damaged(&self, detail: impl ToString) -> Error {
        let path = self.path().to_owned();
        self.mark_if_derived(Error::Damaged { path, detail: detail.to_string() })
    }

    fn mark_if_derived(&self, error: Error) -> Error {
        if self.is_derived { mark_for_rebuilding(error) } else { error }
    }
}
