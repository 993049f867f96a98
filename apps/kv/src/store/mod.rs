//! The default application: a key-value store. Other transactions pass through it untouched.

mod changes;
mod gaps;
mod legacy;
mod machine;
mod pending;
mod table;
#[cfg(test)]
mod tests;
mod tombstones;

use std::{
    iter,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use parking_lot::{MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard};
use rocksdb::WriteBatch;
use suprabft_application::{Application, Block, Change, Fault, Outcome, State};
use suprabft_chain::{Durability, FIRST_BLOCK_VERSION, GenesisDigest, Parameters};
use suprabft_crypto::codec::Codec;
use suprabft_storage::{BlobCollection, Database, Result};

use self::{
    machine::Machine,
    pending::{Confirmed, Pending},
    table::{EXPIRY, FIRST_REVISION, PLAIN, STAMPED, Stored, Table, expiry_key, record_key},
    tombstones::Tombstones,
};
use crate::{Command, Request};

const HEIGHT: &[u8] = b"h";
/// A store that has executed only the requests of version 1 lacks it.
const REVISION: &[u8] = b"r";
/// A commit of this size makes a table of its own, and so is not written to the log as well.
const FLUSHED_BYTES: usize = 4 << 20;
const TABLES_PER_MERGE: i32 = 24;
const RESTORED_BYTES_PER_WRITE: usize = 1 << 20;
/// The height while a restore is under way. It is ahead of any chain, so a start discards the store.
const RESTORING: u64 = u64::MAX;

pub struct KvStore {
    database: Arc<Database>,
    confirmed: RwLock<Confirmed>,
    pending: Mutex<Pending>,
    /// The next block is of version 1.
    is_replaying_legacy: AtomicBool,
    /// The height of the last commit that is sure to be on disk.
    committed: AtomicU64,
    /// That of a later one, which RocksDB is flushing while execution goes on.
    ///
    /// A checkpoint holds the lock, since it lists the tables and then copies the log. Between the
    /// two, it could miss a commit that is flushed and take the next.
    flushing: Mutex<Option<u64>>,
    blobs: BlobCollection,
    tombstones: Mutex<Tombstones>,
}

impl KvStore {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let mut options = Database::options(16 << 20, 16 << 20);
        BlobCollection::prepare(&mut options);
        Tombstones::prepare(&mut options);
        // Keys come in no order, so each merge of new tables rewrites all of the level below them.
        options.set_level_zero_file_num_compaction_trigger(TABLES_PER_MERGE);
        options.set_level_zero_slowdown_writes_trigger(2 * TABLES_PER_MERGE);
        options.set_level_zero_stop_writes_trigger(3 * TABLES_PER_MERGE);
        Database::bypass_page_cache(&mut options, path);
        let database = Arc::new(Database::open_derived(path, &options, genesis)?);
        let machine = load(&database)?;
        Ok(Self {
            database,
            is_replaying_legacy: false.into(),
            committed: machine.height.into(),
            pending: Mutex::new(Pending::after(&machine)),
            confirmed: RwLock::new(Confirmed::new(machine)),
            flushing: Mutex::default(),
            blobs: BlobCollection::default(),
            tombstones: Mutex::default(),
        })
    }

    /// As of the last commit.
    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        let _flushing = self.finish_flush()?;
        self.database.checkpoint(path)
    }

    /// The state as of the last block that had committed when this was called, or a later one.
    fn machine(&self) -> MappedRwLockReadGuard<'_, Machine> {
        if !self.confirmed.read().unapplied.is_empty() {
            self.confirmed.write().catch_up();
        }
        RwLockReadGuard::map(self.confirmed.read(), |confirmed| &confirmed.machine)
    }

    /// Call before each write, or a power cut could lose one commit and keep a later one.
    fn finish_flush(&self) -> Result<MutexGuard<'_, Option<u64>>> {
        let mut flushing = self.flushing.lock();
        if let Some(height) = *flushing {
            self.database.flush()?;
            self.committed.store(height, SeqCst);
            *flushing = None;
        }
        Ok(flushing)
    }

    /// Each key of one kind with its record, in order of key.
    fn items(&self, kind: u8) -> Result<State<'static>> {
        Ok(Box::new(self.database.freeze(kind)?.map(|entry| {
            let (key, record) = entry?;
            let mut item = Vec::with_capacity(2 * size_of::<u32>() + key.len() + record.len());
            (key.slice(1..), record).put(&mut item);
            Ok(item.into())
        })))
    }
}

/// The request in a transaction, unless it is a bare put, which reads nothing.
fn reading_request(transaction: &Bytes) -> Option<Request> {
    match Machine::parse(transaction)?.ok()? {
        Request::Single(Command::Put(..), None) => None,
        request => Some(request),
    }
}

fn load(database: &Arc<Database>) -> Result<Machine> {
    let height = database.get(HEIGHT)?.unwrap_or_default();
    Ok(Machine::new(Table::open(database.clone())?, height, database.get(REVISION)?))
}

impl Application for KvStore {
    fn check(&self, transaction: &Bytes) -> std::result::Result<(), String> {
        match Machine::parse(transaction) {
            Some(Err(malformed)) => Err(malformed),
            Some(Ok(_)) | None => Ok(()),
        }
    }

    fn check_may_block(&self) -> bool {
        false
    }

    fn may_read(&self, transaction: &Bytes) -> bool {
        reading_request(transaction).is_some()
    }

    /// If storage fails, execution will meet that too, and stop the replica.
    fn estimate_reads(&self, transaction: &Bytes) -> usize {
        let Some(request) = reading_request(transaction) else { return 0 };
        self.machine().estimate_reads(&request.into_txn()).unwrap_or(0)
    }

    /// Once the store has revisions, it keeps them.
    fn choose_rules(&self, block_version: u16, parameters: &Parameters) {
        let is_legacy = block_version == FIRST_BLOCK_VERSION;
        self.is_replaying_legacy.store(is_legacy, SeqCst);
        if !is_legacy || parameters.has_second_kv() {
            self.pending.lock().machine.revision.get_or_insert(FIRST_REVISION);
        }
    }

    fn execute(&self, block: &Block) -> std::result::Result<Vec<Outcome>, Fault> {
        let outcomes = self.speculate(block)?;
        self.confirm();
        Ok(outcomes)
    }

    fn supports_speculation(&self) -> bool {
        true
    }

    fn speculate(&self, block: &Block) -> std::result::Result<Vec<Outcome>, Fault> {
        let serve =
            if self.is_replaying_legacy.load(SeqCst) { legacy::serve } else { Machine::serve };
        Ok(self.pending.lock().execute(block, serve)?)
    }

    fn confirm(&self) {
        self.pending.lock().confirm(&mut self.confirmed.write());
    }

    fn discard(&self) {
        *self.pending.lock() = Pending::after(&self.machine());
    }

    fn summary(&self) -> Bytes {
        self.pending.lock().machine.summary.as_ref().map(Codec::encode).unwrap_or_default().into()
    }

    /// The store has none yet. Its summary is covered by its changes.
    fn state_root(&self) -> Bytes {
        Bytes::new()
    }

    fn supports_watches(&self) -> bool {
        true
    }

    fn changes(&self, block: &Block, outcomes: &[Outcome], summary: &Bytes) -> Vec<Change> {
        changes::changes_in(block, outcomes, summary)
    }

    /// A large one counts in `applied_height` only from the next on, so its blocks are kept until
    /// then.
    fn commit(&self) -> std::result::Result<(), Fault> {
        let mut pending = self.pending.lock();
        pending.begin_commit(&mut self.confirmed.write());
        let machine = self.machine();
        let mut batch = machine.table.to_batch();
        batch.put(HEIGHT, machine.height.encode());
        if let Some(revision) = machine.revision {
            batch.put(REVISION, revision.encode());
        }
        let mut flushing = self.finish_flush()?;
        if batch.size_in_bytes() < FLUSHED_BYTES {
            self.database.write(batch, Durability::Synced)?;
            self.committed.store(machine.height, SeqCst);
        } else {
            self.database.write_unlogged(batch)?;
            self.database.begin_flush()?;
            *flushing = Some(machine.height);
        }
        self.tombstones.lock().note_commit(&self.database, machine.table.removals())?;
        drop(machine);
        pending.finish_commit(&mut self.confirmed.write());
        self.blobs.review(&self.database)?;
        Ok(())
    }

    fn applied_height(&self) -> u64 {
        self.committed.load(SeqCst)
    }

    fn query(&self, query: &Bytes) -> Outcome {
        self.machine().query(query).map_err(|_| "this replica's storage failed")?
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    /// The plain keys. If the store has a revision, that follows, as the value of the empty key,
    /// and then the stamped keys.
    fn snapshot(&self) -> std::result::Result<State<'static>, Fault> {
        let plain = self.items(PLAIN)?;
        let Some(revision) = self.machine().revision else { return Ok(plain) };
        let divider = (Bytes::new(), Bytes::from(revision.encode())).encode();
        Ok(Box::new(plain.chain(iter::once(Ok(divider.into()))).chain(self.items(STAMPED)?)))
    }

    fn restore(&self, height: u64, state: State<'_>) -> std::result::Result<(), Fault> {
        let _flushing = self.finish_flush()?;
        let mut batch = WriteBatch::default();
        batch.put(HEIGHT, RESTORING.encode());
        batch.delete(REVISION);
        for kind in [PLAIN, STAMPED, EXPIRY] {
            batch.delete_range([kind], [kind + 1]);
        }
        self.database.write(std::mem::take(&mut batch), Durability::Synced)?;
        self.database.compact()?;
        let mut kind = PLAIN;
        for item in state {
            let (key, record) = <(Bytes, Bytes)>::decode(item?)?;
            if key.is_empty() {
                batch.put(REVISION, record);
                kind = STAMPED;
                continue;
            }
            if let Some(time) = Stored::read(&self.database, kind, record.clone())?.expires {
                batch.put(expiry_key(&(time, key.clone())), []);
            }
            batch.put(record_key(kind, &key), record);
            if batch.size_in_bytes() >= RESTORED_BYTES_PER_WRITE {
                self.database.write_unlogged(std::mem::take(&mut batch))?;
            }
        }
        batch.put(HEIGHT, height.encode());
        self.database.write_unlogged(batch)?;
        self.database.flush()?;
        let machine = load(&self.database)?;
        *self.confirmed.write() = Confirmed::new(machine);
        self.discard();
        self.committed.store(height, SeqCst);
        Ok(())
    }
}
