//! The default application: a key-value store. Other transactions pass through it untouched.

use std::path::Path;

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
use suprabft_storage::{Database, Result};

use super::application::Application;
use crate::error::Fault;

const HEIGHT: &[u8] = b"h";
/// Followed by the key.
const VALUE: &[u8] = b"k";
/// A small command can return a large value, so a block's commands may read only this much.
const READ_BYTES_PER_BLOCK: usize = 32 << 20;

/// What has been executed and not yet committed.
#[derive(Default)]
struct Changes {
    height: u64,
    values: HashMap<Bytes, Option<Bytes>>,
}

pub struct KvStore {
    database: Database,
    changes: RwLock<Changes>,
    opened_at: u64,
}

impl KvStore {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let mut options = Database::options(16 << 20, 16 << 20);
        options.set_enable_blob_files(true);
        options.set_min_blob_size(256);
        // Each compaction moves the live values of the oldest files, so both are kept rare.
        options.set_enable_blob_gc(true);
        options.set_blob_gc_age_cutoff(0.05);
        options.set_level_zero_file_num_compaction_trigger(8);
        Database::bypass_page_cache(&mut options, path);
        let database = Database::open_derived(path, &options, genesis)?;
        let height = database.get(HEIGHT)?.unwrap_or_default();
        let changes = RwLock::new(Changes { height, ..Changes::default() });
        Ok(Self { database, changes, opened_at: height })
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
        drop(changes);
        self.changes.write().values.clear();
        Ok(())
    }

    fn applied_height(&self) -> u64 {
        self.opened_at
    }

    fn query(&self, key: &Bytes) -> Outcome {
        let value =
            self.get(&self.changes.read(), key).map_err(|_| "this replica's storage failed")?;
        Ok(Reply::Found(value).encode().into())
    }
}

/// The commonest reply, without an allocation each time.
fn written() -> Bytes {
    static LAYOUT: std::sync::LazyLock<Vec<u8>> =
        std::sync::LazyLock::new(|| Reply::Written.encode());
    Bytes::from_static(&LAYOUT)
}
