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
use parking_lot::RwLock;
use rocksdb::WriteBatch;
use suprabft_chain::{Durability, GenesisDigest};
use suprabft_client::{
    Block, Outcome,
    kv::{Command, Reply},
};
use suprabft_crypto::codec::Codec;
use suprabft_storage::{Database, LEAST_BLOB_BYTES, Result};

use super::application::{Application, State};
use crate::error::Fault;

const HEIGHT: &[u8] = b"h";
/// Followed by the key.
const VALUE: &[u8] = b"k";
/// A small command can return a large value, so a block's commands may read only this much.
const READ_BYTES_PER_BLOCK: usize = 32 << 20;
const RESTORED_BYTES_PER_WRITE: usize = 1 << 20;
/// The height while a restore is under way. It is ahead of any chain, so a start discards the store.
const RESTORING: u64 = u64::MAX;

/// What has been executed and not yet committed.
#[derive(Default)]
struct Changes {
    height: u64,
    values: HashMap<Bytes, Option<Bytes>>,
}

pub struct KvStore {
    database: Arc<Database>,
    changes: RwLock<Changes>,
    committed: AtomicU64,
}

impl KvStore {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let mut options = Database::options(16 << 20, 16 << 20);
        options.set_enable_blob_files(true);
        options.set_min_blob_size(LEAST_BLOB_BYTES as u64);
        // Each compaction moves the live values of the oldest quarter of the files, so they are kept
        // rare. But one is forced if those are mostly garbage, which they might else stay for good.
        options.set_enable_blob_gc(true);
        options.set_blob_gc_age_cutoff(0.25);
        options.set_blob_gc_force_threshold(0.75);
        options.set_level_zero_file_num_compaction_trigger(8);
        // A start then does not wait while the files of an unfinished compaction are deleted.
        options.set_avoid_unnecessary_blocking_io(true);
        Database::bypass_page_cache(&mut options, path);
        let database = Database::open_derived(path, &options, genesis)?;
        let height = database.get(HEIGHT)?.unwrap_or_default();
        let changes = RwLock::new(Changes { height, ..Changes::default() });
        Ok(Self { database: Arc::new(database), changes, committed: height.into() })
    }

    /// As of the last commit.
    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        self.database.checkpoint(path)
    }

    fn get(&self, changes: &Changes, key: &[u8]) -> Result<Option<Bytes>> {
        match changes.values.get(key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.database.get_bytes(&[VALUE, key].concat())?.map(Bytes::from)),
        }
    }

    fn apply(&self, changes: &mut Changes, command: Command) -> Result<Reply> {
        // Copies, since a slice would keep its whole batch in memory.
        let own = |bytes: &[u8]| Bytes::copy_from_slice(bytes);
        let (key, value, reply) = match command {
            Command::Get(key) => return self.get(changes, &key).map(Reply::Found),
            Command::Put(key, value) => (key, Some(value), Reply::Written),
            Command::Delete(key) => (key.clone(), None, Reply::Found(self.get(changes, &key)?)),
            Command::Swap(key, old, new) => match self.get(changes, &key)? {
                found if found == old => (key, Some(new), Reply::Written),
                found => return Ok(Reply::Found(found)),
            },
        };
        changes.values.insert(own(&key), value.as_deref().map(own));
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

    /// Synced, since a power cut could otherwise lose one commit and keep a later one.
    fn commit(&self) -> std::result::Result<(), Fault> {
        let changes = self.changes.read();
        let mut batch = WriteBatch::default();
        let mut sorted: Vec<_> = changes.values.iter().collect();
        sorted.sort_unstable_by_key(|(key, _)| *key);
        for (key, value) in sorted {
            match value {
                Some(value) => batch.put([VALUE, key].concat(), value),
                None => batch.delete([VALUE, key].concat()),
            }
        }
        batch.put(HEIGHT, changes.height.encode());
        self.database.write(batch, Durability::Synced)?;
        self.committed.store(changes.height, SeqCst);
        drop(changes);
        self.changes.write().values.clear();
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
