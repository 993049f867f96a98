//! Where each transaction was delivered.
//!
//! Ids are random, and putting them into RocksDB one by one would cost more than all else that a
//! transaction needs. So new ones gather in a hash table, and go to disk sorted, in one piece, with
//! the height that they reach. A restart delivers the blocks above that height again.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use rocksdb::{DBCompactionStyle, SstFileWriter};
use suprabft_chain::{BatchDigest, Delivery, GenesisDigest, Height, TxId};
use suprabft_crypto::{codec::Codec, struct_codec};

use crate::{
    Database, DeliveredBlock, Result, Store,
    database::key,
    sieve::{Sieve, USEFUL_IDS},
};

/// Height: which of that block's transactions were repeats, if any were.
const REPEATS: u8 = b'r';
/// Id: its position.
const POSITION: u8 = b't';
/// Nothing: the height that the records reach.
const REACHED: u8 = b'z';

/// These bound both the memory of a layer and the work of a restart.
const LAYER_TRANSACTIONS: usize = 190_000;
const LAYER_BLOCKS: u64 = 8192;

/// All replicas merge at the same height, so at full speed it would stall the whole chain.
const MERGE_BYTES_PER_SECOND: i64 = 24 << 20;
/// RocksDB's defaults for its rate limiter.
const REFILL_MICROS: i64 = 100_000;
const FAIRNESS: i32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub height: Height,
    /// Among the transactions that the block delivered.
    pub index: u32,
}
struct_codec!(Position { height, index });

#[derive(Default)]
struct Layer {
    positions: HashMap<TxId, Position>,
    repeats: BTreeMap<Height, Delivery>,
    /// Those that have transactions, which bounds their number. They are not written to disk.
    batches: HashSet<BatchDigest>,
    /// Counts repeats too, since a restart must read them as well.
    transactions: usize,
    blocks: u64,
}

#[derive(Default)]
struct Memory {
    height: Height,
    young: Layer,
    /// On its way to disk, or already there.
    old: Arc<Layer>,
}

impl Memory {
    fn position(&self, id: &TxId) -> Option<Position> {
        self.young.positions.get(id).or_else(|| self.old.positions.get(id)).copied()
    }

    fn has_batch(&self, digest: &BatchDigest) -> bool {
        self.young.batches.contains(digest) || self.old.batches.contains(digest)
    }
}

/// Fills the sieve after a start, until it is done or `wanted` is dropped.
struct Filler {
    wanted: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Filler {
    fn start(database: Arc<Database>, sieve: Arc<Sieve>) -> Self {
        let (wanted, still_wanted) = mpsc::channel();
        Self { wanted, thread: thread::spawn(move || fill(&database, &sieve, &still_wanted)) }
    }
}

pub struct Index {
    database: Arc<Database>,
    sieve: Arc<Sieve>,
    filler: Option<Filler>,
    memory: RwLock<Memory>,
    /// Held while a block is delivered, and holds the thread that writes the old layer.
    writer: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl Index {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let mut options = Database::options(24 << 20, 4 << 20);
        options.set_compaction_style(DBCompactionStyle::Universal);
        options.set_level_zero_file_num_compaction_trigger(12);
        options.set_auto_tuned_ratelimiter(MERGE_BYTES_PER_SECOND, REFILL_MICROS, FAIRNESS);
        Database::bypass_page_cache(&mut options, path);
        let database = Arc::new(Database::open_derived(path, &options, genesis)?);
        let height = database.get(&[REACHED])?.unwrap_or_default();
        let memory = RwLock::new(Memory { height, ..Memory::default() });
        let sieve = Arc::new(Sieve::new());
        let filler = Some(Filler::start(database.clone(), sieve.clone()));
        Ok(Self { database, sieve, filler, memory, writer: Mutex::new(None) })
    }

    /// The height of the last block delivered.
    pub fn height(&self) -> Height {
        self.memory.read().height
    }

    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        self.database.checkpoint(path)
    }

    /// A layer leaves memory only once it is on disk, so looking in that order cannot miss.
    pub fn positions(&self, ids: &[TxId]) -> Result<Vec<Option<Position>>> {
        let mut positions = vec![None; ids.len()];
        let mut suspects = self.sieve.suspects(ids);
        let memory = self.memory.read();
        for at in &suspects {
            positions[*at] = memory.position(&ids[*at]);
        }
        drop(memory);
        suspects.retain(|at| positions[*at].is_none());
        if !suspects.is_empty() {
            let keys: Vec<_> = suspects.iter().map(|at| position_key(&ids[*at])).collect();
            let stored = self.database.get_many(&keys)?;
            for (at, found) in suspects.into_iter().zip(stored) {
                positions[at] = found;
            }
        }
        Ok(positions)
    }

    pub fn position(&self, id: &TxId) -> Result<Option<Position>> {
        Ok(self.positions(&[*id])?[0])
    }

    /// A block that has been delivered.
    pub fn delivered(&self, store: &Store, height: Height) -> Result<DeliveredBlock> {
        let memory = self.memory.read();
        let recent = memory.young.repeats.get(&height).or(memory.old.repeats.get(&height)).cloned();
        drop(memory);
        let delivery = match recent {
            Some(delivery) => delivery,
            None => self.database.get(&key(REPEATS, &height))?.unwrap_or_default(),
        };
        let mut block = DeliveredBlock::load(store, height)?;
        block.delivery = delivery;
        Ok(block)
    }

    /// Delivers the next block, which must be synced in `store`.
    pub fn deliver_next(&self, store: &Store) -> Result<DeliveredBlock> {
        let mut writer = self.writer.lock();
        let height = self.height().next();
        let mut block = DeliveredBlock::load(store, height)?;
        let mut earlier = self.delivered_before(&block)?.into_iter();

        let mut guard = self.memory.write();
        let young = &mut guard.young;
        block.delivery = Delivery::decide(block.ids(), |id, index| {
            let position = Position { height, index };
            let is_in_earlier_block = earlier.next() == Some(true);
            // If this block has had the id already, the entry keeps that first position.
            !is_in_earlier_block && *young.positions.entry(*id).or_insert(position) == position
        });
        if !block.delivery.skipped.is_empty() {
            young.repeats.insert(height, block.delivery.clone());
        }
        young.transactions += block.count();
        let listed = block.block.batches.iter().zip(&block.batches);
        young
            .batches
            .extend(listed.filter(|(_, batch)| !batch.ids.is_empty()).map(|(digest, _)| digest));
        young.blocks += 1;
        let is_full = young.transactions >= LAYER_TRANSACTIONS || young.blocks >= LAYER_BLOCKS;
        guard.height = height;
        drop(guard);

        if is_full {
            self.retire_layer(&mut writer)?;
        }
        Ok(block)
    }

    /// For each of the block's ids, whether an earlier block had it. A batch that was delivered
    /// lately needs no look-ups, so a faulty leader gains little by listing it again.
    fn delivered_before(&self, block: &DeliveredBlock) -> Result<Vec<bool>> {
        let mut answers = Vec::with_capacity(block.count());
        for (digest, batch) in block.block.batches.iter().zip(&block.batches) {
            if self.memory.read().has_batch(digest) {
                answers.resize(answers.len() + batch.ids.len(), true);
                continue;
            }
            answers.extend(self.positions(&batch.ids)?.iter().map(Option::is_some));
            for id in &batch.ids {
                self.sieve.insert(id);
            }
        }
        Ok(answers)
    }

    /// Writes all that is in memory, and waits for it.
    pub fn flush(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.retire_layer(&mut writer)?;
        finish(&mut writer)
    }

    fn retire_layer(&self, writer: &mut Option<JoinHandle<Result<()>>>) -> Result<()> {
        finish(writer)?;
        let mut memory = self.memory.write();
        let mut young = Layer::default();
        young.positions.reserve(memory.young.positions.len());
        memory.old = Arc::new(std::mem::replace(&mut memory.young, young));
        let database = self.database.clone();
        let layer = memory.old.clone();
        let height = memory.height;
        *writer = Some(thread::spawn(move || write_layer(&database, &layer, height)));
        Ok(())
    }

    /// How many ids are on disk. It reads them all.
    pub(crate) fn count_stored(&self) -> Result<u64> {
        let mut count = 0;
        for entry in self.database.scan::<Position>(POSITION) {
            entry?;
            count += 1;
        }
        Ok(count)
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        if let Some(Filler { wanted, thread }) = self.filler.take() {
            drop(wanted);
            _ = thread.join();
        }
        // A layer that failed to reach the disk is made again at the next start.
        _ = finish(self.writer.get_mut());
    }
}

fn finish(writer: &mut Option<JoinHandle<Result<()>>>) -> Result<()> {
    match writer.take() {
        Some(thread) => thread.join().expect("the index writer does not panic"),
        None => Ok(()),
    }
}

/// After an error the sieve stays incomplete, and look-ups meet that error themselves.
fn fill(database: &Database, sieve: &Sieve, wanted: &mpsc::Receiver<()>) {
    let estimate = database.db.property_int_value(rocksdb::properties::ESTIMATE_NUM_KEYS);
    let mut options = rocksdb::ReadOptions::default();
    options.fill_cache(false);
    options.set_iterate_range([POSITION].as_slice()..[POSITION + 1].as_slice());
    let mut entries = database.db.raw_iterator_opt(options);
    entries.seek_to_first();
    let is_useful = estimate.is_ok_and(|keys| keys < Some(USEFUL_IDS));
    while let Some(key) = entries.key() {
        if !is_useful || wanted.try_recv() == Err(mpsc::TryRecvError::Disconnected) {
            return;
        }
        let Ok(id) = TxId::try_from(&key[1..]) else { return };
        sieve.insert(&id);
        entries.next();
    }
    if entries.status().is_ok() {
        sieve.set_complete();
    }
}

fn position_key(id: &TxId) -> [u8; 33] {
    let mut key = [POSITION; 33];
    key[1..].copy_from_slice(&id.0);
    key
}

/// Builds a table file and hands it to RocksDB, which adopts all of it or none.
fn write_layer(database: &Database, layer: &Layer, height: Height) -> Result<()> {
    let mut positions: Vec<_> = layer.positions.iter().map(|(id, at)| (*id, *at)).collect();
    // Comparing the first bytes as a number settles nearly every pair.
    let prefix = |id: &TxId| id.0.first_chunk().copied().map(u64::from_be_bytes);
    positions.sort_unstable_by(|(a, _), (b, _)| prefix(a).cmp(&prefix(b)).then_with(|| a.cmp(b)));
    let path = database.db.path().join("layer.tmp");
    let options = Database::options(0, 4 << 20);
    let write = || {
        let mut file = SstFileWriter::create(&options);
        file.open(&path)?;
        for (height, delivery) in &layer.repeats {
            file.put(key(REPEATS, height), delivery.encode())?;
        }
        let mut value = Vec::new();
        for (id, position) in positions {
            value.clear();
            position.put(&mut value);
            file.put(position_key(&id), &value)?;
        }
        file.put([REACHED], height.encode())?;
        file.finish()?;
        let mut ingest = rocksdb::IngestExternalFileOptions::default();
        ingest.set_move_files(true);
        database.db.ingest_external_file_opts(&ingest, vec![&path])
    };
    // A crash may have left this name as a second link to a live table, which must not be rewritten.
    _ = std::fs::remove_file(&path);
    write().map_err(|error| database.error(error))
}
