//! The default application: a key-value store. Other transactions pass through it untouched.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use rocksdb::WriteBatch;
use suprabft_chain::{Durability, GenesisDigest};
use suprabft_client::{
    Block, Outcome,
    kv::{Command, Reply},
};
use suprabft_crypto::codec::Codec;
use suprabft_storage::{BlobCollection, Database, Result};

use super::application::{Application, State};
use crate::error::Fault;

const HEIGHT: &[u8] = b"h";
/// Followed by the key.
const VALUE: &[u8] = b"k";
/// A small command can return a large value, so a block's commands may read only this much.
const READ_BYTES_PER_BLOCK: usize = 32 << 20;
/// A commit of this size makes a table of its own, and so is not written to the log as well.
const FLUSHED_BYTES: usize = 4 << 20;
/// More than a write batch takes for an entry besides its key and value.
const BATCH_BYTES_PER_ENTRY: usize = 32;
const TABLES_PER_MERGE: i32 = 24;
const RESTORED_BYTES_PER_WRITE: usize = 1 << 20;
/// The height while a restore is under way. It is ahead of any chain, so a start discards the store.
const RESTORING: u64 = u64::MAX;

/// What has been executed and not yet committed.
#[derive(Default)]
struct Changes {
    height: u64,
    /// Slices, which keep their batches in memory until the commit.
    values: HashMap<Bytes, Option<Bytes>>,
}

impl Changes {
    /// In order of key, which RocksDB takes the fastest.
    fn to_batch(&self) -> WriteBatch {
        // The keys are put side by side, since sorting would else reach all over the batches.
        let mut keys = Vec::new();
        let mut entries = Vec::with_capacity(self.values.len());
        let mut bytes = BATCH_BYTES_PER_ENTRY;
        for (key, value) in &self.values {
            let start = keys.len();
            keys.extend_from_slice(VALUE);
            keys.extend_from_slice(key);
            entries.push((start..keys.len(), value));
            bytes += key.len() + value.as_ref().map_or(0, Bytes::len) + BATCH_BYTES_PER_ENTRY;
        }
        entries.sort_unstable_by_key(|(key, _)| &keys[key.clone()]);
        let mut batch = WriteBatch::with_capacity_bytes(bytes);
        for (key, value) in entries {
            match value {
                Some(value) => batch.put(&keys[key], value),
                None => batch.delete(&keys[key]),
            }
        }
        batch.put(HEIGHT, self.height.encode());
        batch
    }
}

pub struct KvStore {
    database: Arc<Database>,
    changes: RwLock<Changes>,
    /// The height of the last commit that is sure to be on disk.
    committed: AtomicU64,
    /// That of a later one, which RocksDB is flushing while execution goes on.
    ///
    /// A checkpoint holds the lock, since it lists the tables and then copies the log. Between the
    /// two, it could miss a commit that is flushed and take the next.
    flushing: Mutex<Option<u64>>,
    blobs: BlobCollection,
}

impl KvStore {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let mut options = Database::options(16 << 20, 16 << 20);
        BlobCollection::prepare(&mut options);
        // Keys come in no order, so each merge of new tables rewrites all of the level below them.
        options.set_level_zero_file_num_compaction_trigger(TABLES_PER_MERGE);
        options.set_level_zero_slowdown_writes_trigger(2 * TABLES_PER_MERGE);
        options.set_level_zero_stop_writes_trigger(3 * TABLES_PER_MERGE);
        Database::bypass_page_cache(&mut options, path);
        let database = Database::open_derived(path, &options, genesis)?;
        let height = database.get(HEIGHT)?.unwrap_or_default();
        let changes = RwLock::new(Changes { height, ..Changes::default() });
        Ok(Self {
            database: Arc::new(database),
            changes,
            committed: height.into(),
            flushing: Mutex::default(),
            blobs: BlobCollection::default(),
        })
    }

    /// As of the last commit.
    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        let _flushing = self.finish_flush()?;
        self.database.checkpoint(path)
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

    fn get(&self, changes: &Changes, key: &[u8]) -> Result<Option<Bytes>> {
        match changes.values.get(key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.database.get_bytes(&[VALUE, key].concat())?.map(Bytes::from)),
        }
    }

    fn apply(&self, changes: &mut Changes, command: Command) -> Result<Reply> {
        let (key, value, reply) = match command {
            Command::Get(key) => return self.get(changes, &key).map(Reply::Found),
            Command::Put(key, value) => (key, Some(value), Reply::Written),
            Command::Delete(key) => (key.clone(), None, Reply::Found(self.get(changes, &key)?)),
            Command::Swap(key, old, new) => match self.get(changes, &key)? {
                found if found == old => (key, Some(new), Reply::Written),
                found => return Ok(Reply::Found(found)),
            },
        };
        changes.values.insert(key, value);
        Ok(reply)
    }
}

impl Application for KvStore {
    fn check(&self, transaction: &Bytes) -> std::result::Result<(), String> {
        match Command::from_transaction(transaction) {
            Some(Err(malformed)) => Err(malformed),
            Some(Ok(_)) | None => Ok(()),
        }
    }

    fn execute(&self, block: &Block) -> std::result::Result<Vec<Outcome>, Fault> {
        let mut changes = self.changes.write();
        changes.height = block.height;
        let mut read_bytes = 0;
        let mut outcomes = Vec::with_capacity(block.transactions.len());
        for transaction in &block.transactions {
            let has_read_all = read_bytes > READ_BYTES_PER_BLOCK;
            outcomes.push(match Command::from_transaction(&transaction.data) {
                None => Ok(Bytes::new()),
                Some(Err(malformed)) => Err(malformed),
                Some(Ok(command)) if has_read_all && !matches!(command, Command::Put(..)) => {
                    Err("its block has read all that one block may; try again".into())
                }
                Some(Ok(command)) => match self.apply(&mut changes, command)? {
                    Reply::Written => Ok(written()),
                    found => {
                        let layout = found.encode();
                        read_bytes += layout.len();
                        Ok(layout.into())
                    }
                },
            });
        }
        Ok(outcomes)
    }

    /// A large one counts in `applied_height` only from the next on, so its blocks are kept until then.
    fn commit(&self) -> std::result::Result<(), Fault> {
        let changes = self.changes.read();
        let batch = changes.to_batch();
        let mut flushing = self.finish_flush()?;
        if batch.size_in_bytes() < FLUSHED_BYTES {
            self.database.write(batch, Durability::Synced)?;
            self.committed.store(changes.height, SeqCst);
        } else {
            self.database.write_unlogged(batch)?;
            self.database.begin_flush()?;
            *flushing = Some(changes.height);
        }
        drop(changes);
        self.changes.write().values.clear();
        self.blobs.review(&self.database)?;
        Ok(())
    }

    fn applied_height(&self) -> u64 {
        self.committed.load(SeqCst)
    }

    fn query(&self, key: &Bytes) -> Outcome {
        let value =
            self.get(&self.changes.read(), key).map_err(|_| "this replica's storage failed")?;
        Ok(Reply::Found(value).encode().into())
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    /// Each key with its value, in order of key.
    fn snapshot(&self) -> std::result::Result<State<'static>, Fault> {
        Ok(Box::new(self.database.freeze(VALUE[0])?.map(|entry| {
            let (key, value) = entry?;
            let mut item = Vec::with_capacity(2 * size_of::<u32>() + key.len() + value.len());
            (key.slice(VALUE.len()..), value).put(&mut item);
            Ok(item.into())
        })))
    }

    fn restore(&self, height: u64, state: State<'_>) -> std::result::Result<(), Fault> {
        let _flushing = self.finish_flush()?;
        let mut batch = WriteBatch::default();
        batch.put(HEIGHT, RESTORING.encode());
        batch.delete_range(VALUE, &[VALUE[0] + 1]);
        self.database.write(std::mem::take(&mut batch), Durability::Synced)?;
        self.database.compact()?;
        for item in state {
            let (key, value) = <(Bytes, Bytes)>::decode(item?)?;
            batch.put([VALUE, &key].concat(), value);
            if batch.size_in_bytes() >= RESTORED_BYTES_PER_WRITE {
                self.database.write_unlogged(std::mem::take(&mut batch))?;
            }
        }
        batch.put(HEIGHT, height.encode());
        self.database.write_unlogged(batch)?;
        self.database.flush()?;
        *self.changes.write() = Changes { height, ..Changes::default() };
        self.committed.store(height, SeqCst);
        Ok(())
    }
}

/// The commonest reply, without an allocation each time.
fn written() -> Bytes {
    static LAYOUT: std::sync::LazyLock<Vec<u8>> =
        std::sync::LazyLock::new(|| Reply::Written.encode());
    Bytes::from_static(&LAYOUT)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use bytes::Bytes;
    use suprabft_chain::GenesisDigest;
    use suprabft_client::kv::Command;

    use super::{FLUSHED_BYTES, KvStore};
    use crate::app::Application;

    #[test]
    fn what_counts_as_applied_outlasts_a_kill_whether_it_was_logged_or_flushed() {
        let genesis = GenesisDigest([0; 32]);
        let folder = tempfile::tempdir().unwrap();
        let store = KvStore::open(&folder.path().join("kv"), genesis).unwrap();
        let sizes = [10, FLUSHED_BYTES, 20, FLUSHED_BYTES + 1, FLUSHED_BYTES + 2, 30];
        for (height, bytes) in (1_u64..).zip(sizes) {
            let value = Bytes::from(vec![1; bytes]);
            let mut changes = store.changes.write();
            changes.height = height;
            store
                .apply(&mut changes, Command::Put(height.to_be_bytes().to_vec().into(), value))
                .unwrap();
            drop(changes);
            store.commit().unwrap();
            if bytes >= FLUSHED_BYTES {
                assert_eq!(store.applied_height(), height - 1);
                continue;
            }
            assert_eq!(store.applied_height(), height);

            let killed = tempfile::tempdir().unwrap();
            for file in fs::read_dir(folder.path().join("kv")).unwrap().flatten() {
                // RocksDB may just be removing a log that it has flushed.
                _ = fs::copy(file.path(), killed.path().join(file.file_name()));
            }
            let reopened = KvStore::open(killed.path(), genesis).unwrap();
            assert_eq!(reopened.applied_height(), height);
            for (height, bytes) in (1..=height).zip(sizes) {
                let value = reopened.get(&reopened.changes.read(), &height.to_be_bytes());
                assert_eq!(value.unwrap().unwrap().len(), bytes);
            }
        }
    }
}
