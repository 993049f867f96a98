//! The chain's database, with the journal as its log.
//!
//! A change reaches the database only once the journal has synced it. So whenever RocksDB flushes,
//! it refers to nothing that a power cut could take, and a start replays the rest. Synced changes
//! gather for some rounds first, since many undo each other and RocksDB takes a row of them faster.

use std::{
    io,
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock, RwLockUpgradableReadGuard};
use rocksdb::WriteBatch;
use suprabft_chain::{Committed, Durability, Height};
use suprabft_crypto::{codec::Codec, struct_codec};

use super::keys::{APPLIED, COMMITTED, FIRST_SEGMENT, SALT, SEALED, UNDATED};
use crate::{
    database::{Database, key},
    error::{Error, Result, classify_io},
    journal::{Appender, Cursor, Frame, KeyChanges, Recent, Replay, Segments, replay},
};

const FIRST: u64 = 1;
/// Synced changes go to the database once there are this many.
const GATHERED_CHANGES: usize = 256;

/// When the next segment begins. Space returns a segment at a time.
#[derive(Clone, Copy, Debug)]
pub struct SegmentLimits {
    pub bytes: u64,
    pub age: Duration,
}

impl Default for SegmentLimits {
    fn default() -> Self {
        Self { bytes: 32 << 20, age: Duration::MAX }
    }
}

/// A segment that is no longer written to.
#[derive(Clone, Copy)]
pub struct Sealed {
    pub end: Cursor,
    pub tip: Height,
}
struct_codec!(Sealed { end, tip });

struct Writer {
    appender: Appender,
    tip: Height,
}

pub struct Tables {
    /// Records are read through [`Self::settled`] or a getter, since it may lack the latest.
    pub database: Database,
    pub segments: Segments,
    pub limits: Mutex<SegmentLimits>,
    /// The segment whose last write was dropped at the opening, if one was.
    pub torn: Option<PathBuf>,
    /// The failure of one write is that of all later ones.
    writer: Mutex<std::result::Result<Writer, String>>,
    /// Written, and not yet synced.
    unsynced: RwLock<KeyChanges>,
    /// Synced, and not yet in the database.
    gathered: RwLock<KeyChanges>,
    recent: Mutex<Recent>,
    /// No start will replay a segment below this one.
    flushed_segment: AtomicU64,
}

impl Tables {
    pub fn open(database: Database) -> Result<Self> {
        if database.get::<u32>(&[SALT])?.is_none() {
            begin_journal(&database)?;
        }
        database.raise_format()?;
        let mut tables = Self::read_only(database)?;
        let applied = tables.applied()?;
        let failed = |error| tables.file_error(applied.segment, error);
        let Replay { changes, end, torn } =
            replay(&tables.segments, applied).map_err(failed)?.map_err(Error::DamagedJournal)?;
        let appender = Appender::open(tables.segments.clone(), end).map_err(failed)?;
        *tables.unsynced.get_mut() = changes;
        tables.note_synced(end)?;
        tables.writer = Mutex::new(Ok(Writer { appender, tip: tip_of(tables.settled()?)? }));
        tables.flushed_segment = applied.segment.into();
        tables.torn = torn;
        Ok(tables)
    }

    /// It shows what the database has flushed, which in a backup is all.
    pub fn read_only(database: Database) -> Result<Self> {
        Ok(Self {
            segments: Segments::of(database.path(), database.get(&[SALT])?.unwrap_or_default()),
            database,
            limits: Mutex::default(),
            torn: None,
            writer: Mutex::new(Err("it was opened only for reading".into())),
            unsynced: RwLock::default(),
            gathered: RwLock::default(),
            recent: Mutex::default(),
            flushed_segment: 0.into(),
        })
    }

    /// The end of what is synced.
    pub fn applied(&self) -> Result<Cursor> {
        Ok(self.get_synced(&[APPLIED])?.unwrap_or_default())
    }

    pub fn first_segment(&self) -> Result<u64> {
        Ok(self.get_synced(&[FIRST_SEGMENT])?.unwrap_or(FIRST))
    }

    pub fn sealed(&self, segment: u64) -> Result<Option<Sealed>> {
        self.get_synced(&key(SEALED, &segment))
    }

    /// The database, once it has been given all that is synced.
    pub fn settled(&self) -> Result<&Database> {
        let gathered = self.gathered.upgradable_read();
        if !gathered.is_empty() {
            self.database.write_unlogged(batch_of(&gathered))?;
            RwLockUpgradableReadGuard::upgrade(gathered).clear();
        }
        Ok(&self.database)
    }

    fn get_synced_bytes(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(value) = self.gathered.read().get(key) {
            return Ok(value.clone());
        }
        Ok(self.database.get_bytes(key)?.map(Bytes::from))
    }

    pub fn get_synced<T: Codec>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get_synced_bytes(key)?.map(|value| self.database.decode(value)).transpose()
    }

    /// This sees what is not yet synced too.
    pub fn get_bytes(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(value) = self.unsynced.read().get(key) {
            return Ok(value.clone());
        }
        self.get_synced_bytes(key)
    }

    pub fn get<T: Codec>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get_bytes(key)?.map(|value| self.database.decode(value)).transpose()
    }

    pub fn read_piece(&self, place: Cursor, length: usize) -> io::Result<Bytes> {
        if let Some(piece) = self.recent.lock().piece(place, length) {
            return Ok(piece);
        }
        self.segments.read_piece(place, length)
    }

    /// Writes all that `fill` drafts, or nothing. No other write comes in between.
    pub fn write(
        &self,
        durability: Durability,
        fill: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let mut guard = self.writer.lock();
        let writer = guard.as_mut().map_err(|why| self.database.failed(why))?;
        let outcome = self.write_with(writer, durability, fill);
        match &outcome {
            Ok(()) => {}
            Err(Error::Io { detail, .. }) => *guard = Err(detail.clone()),
            Err(other) => *guard = Err(other.to_string()),
        }
        outcome
    }

    fn write_with(
        &self,
        Writer { appender, tip }: &mut Writer,
        durability: Durability,
        fill: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let limits = *self.limits.lock();
        let end = appender.end();
        let failed = |error| self.file_error(end.segment, error);
        let is_full =
            end.offset >= limits.bytes || (end.offset > 0 && appender.age() >= limits.age);
        // Waiting for a sync that is due anyway saves one. Without any, memory would grow.
        if is_full && !appender.is_synced() && end.offset >= limits.bytes.saturating_mul(2) {
            self.sync(appender)?;
        }
        let is_sealed = is_full && appender.is_synced();
        if is_sealed {
            appender.begin_segment().map_err(failed)?;
        }
        let mut draft = Draft { tables: self, frame: Frame::at(appender.end()), tip: *tip };
        if is_sealed {
            draft.put(key(SEALED, &end.segment), &Sealed { end, tip: *tip });
        }
        fill(&mut draft)?;
        *tip = draft.tip;
        if !draft.frame.changes.is_empty() {
            let start = appender.end();
            let bytes = appender.append(&draft.frame).map_err(failed)?;
            if draft.frame.has_payload() {
                self.recent.lock().add(start, bytes, Instant::now());
            } else {
                self.recent.lock().evict(Instant::now());
            }
            self.unsynced.write().extend(draft.frame.changes);
        }
        if durability == Durability::Synced && !appender.is_synced() {
            self.sync(appender)?;
        }
        Ok(())
    }

    fn sync(&self, appender: &mut Appender) -> Result<()> {
        let end = appender.end();
        appender.sync().map_err(|error| self.file_error(end.segment, error))?;
        self.note_synced(end)
    }

    fn note_synced(&self, end: Cursor) -> Result<()> {
        // Locked first, so that a reader who misses a change in the one finds it in the other.
        let mut gathered = self.gathered.write();
        gathered.extend(std::mem::take(&mut *self.unsynced.write()));
        gathered.insert(Bytes::from_static(&[APPLIED]), Some(end.encode().into()));
        let is_full = gathered.len() >= GATHERED_CHANGES;
        drop(gathered);
        if is_full {
            self.settled()?;
        }
        Ok(())
    }

    /// For changes without a payload that must not depend on a replay, since they include the stamp.
    /// Nothing may be written after them.
    pub fn draft_apart(&self, fill: impl FnOnce(&mut Draft) -> Result<()>) -> Result<WriteBatch> {
        self.write(Durability::Synced, |_| Ok(()))?;
        self.settled()?.flush()?;
        let mut draft = Draft { tables: self, frame: Frame::at(Cursor::default()), tip: Height(0) };
        fill(&mut draft)?;
        Ok(batch_of(&draft.frame.changes))
    }

    /// Makes sure that no start needs the changes in the sealed `segment`.
    pub fn flush_past(&self, segment: u64) -> Result<()> {
        if self.flushed_segment.load(SeqCst) <= segment {
            let applied = self.applied()?;
            self.settled()?.flush()?;
            self.flushed_segment.store(applied.segment, SeqCst);
        }
        Ok(())
    }

    pub fn file_error(&self, segment: u64, error: io::Error) -> Error {
        classify_io(self.database.path(), &self.segments.path(segment), error)
    }
}

impl Drop for Tables {
    /// A flush spares the next start a replay. But if the journal has been put back to an older one,
    /// it would leave the database referring to frames that are gone.
    fn drop(&mut self) {
        if let Ok(writer) = self.writer.get_mut()
            && writer.appender.is_in_place().unwrap_or(false)
        {
            _ = self.settled().and_then(Database::flush);
        }
    }
}

/// Gives a new database, or one of format 1, its journal. That is one write, and what
/// format 1 has stored stays where it is.
fn begin_journal(database: &Database) -> Result<()> {
    let salt = getrandom::u32().expect("the system has random numbers");
    let segments = Segments::of(database.path(), salt);
    let failed = |error| classify_io(database.path(), &segments.folder, error);
    segments.create(FIRST).map_err(failed)?;
    let mut batch = WriteBatch::default();
    batch.put([SALT], salt.encode());
    batch.put([APPLIED], Cursor::start_of(FIRST).encode());
    batch.put([UNDATED], tip_of(database)?.encode());
    database.write_stamped(batch, database.genesis()?)
}

fn tip_of(database: &Database) -> Result<Height> {
    let last = database.last_up_to::<Committed>(key(COMMITTED, &u64::MAX))?;
    Ok(last.map_or(Height(0), |last| last.block.header.height))
}

fn batch_of(changes: &KeyChanges) -> WriteBatch {
    let mut batch = WriteBatch::default();
    for (key, value) in changes {
        match value {
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        }
    }
    batch
}

/// One write. Its reads see its own changes.
pub struct Draft<'a> {
    pub tables: &'a Tables,
    frame: Frame,
    /// The height of the chain once it is written.
    pub tip: Height,
}

impl Draft<'_> {
    pub fn get_bytes(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.frame.changes.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.tables.get_bytes(key),
        }
    }

    pub fn get<T: Codec>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get_bytes(key)?.map(|value| self.tables.database.decode(value)).transpose()
    }

    pub fn put(&mut self, key: impl Into<Vec<u8>>, value: &impl Codec) {
        self.frame.changes.insert(key.into().into(), Some(value.encode().into()));
    }

    pub fn delete(&mut self, key: impl Into<Vec<u8>>) {
        self.frame.changes.insert(key.into().into(), None);
    }

    pub fn add_piece(&mut self, piece: Bytes) -> Cursor {
        self.frame.add_piece(piece)
    }
}
