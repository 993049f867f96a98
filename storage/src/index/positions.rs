//! Looking ids up, and delivering blocks.

use std::{
    collections::BTreeMap,
    io,
    path::Path,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use bytes::Bytes;
use indexmap::map;
use parking_lot::{Mutex, RwLock};
use rocksdb::{Cache, DBCompactionStyle};
use suprabft_chain::{
    BatchDigest, Delivery, EpochInfo, GenesisDigest, Header, Height, Position, Remembered,
    ReplayRule, Timestamp, TxId,
};

use super::{
    bloom_filters::SharedBloomFilters,
    cache,
    duplicate_free::{DuplicateFreeBlocks, Note},
    entries::{Entry, ID, Obsolete, REACHED, RULE, SKIPPED, id_key},
    export::RememberedIds,
    layer::{Layer, Reached, finish_ingestion, ingest},
};
use crate::{
    database::{Database, key},
    delivered::DeliveredBlock,
    error::Result,
    store::Store,
    waiters::Waiters,
};

/// All replicas merge at the same height, so at full speed it would stall the whole chain. After a
/// pause RocksDB allows a twentieth of this, and adds 5% each hundred refills while that is too
/// little.
const MERGE_BYTES_PER_SECOND: i64 = 64 << 20;
/// So it reaches the full rate in two minutes. With its default it would take ten, while layers
/// pile up.
const REFILL_MICROS: i64 = 20_000;
/// RocksDB's default.
const FAIRNESS: i32 = 10;
/// One flushes. While a second is busy with a long merge, the third merges the new layers, each of
/// which a lookup would else have to try.
const BACKGROUND_JOBS: i32 = 3;
/// Of a snapshot.
const IDS_PER_TABLE: usize = 1_000_000;

#[derive(Default)]
struct Memory {
    reached: Reached,
    young: Layer,
    /// On its way to disk, or already there.
    old: Arc<Layer>,
}

impl Memory {
    fn find(&self, id: &TxId) -> Option<Remembered> {
        self.young.ids.get(id).or_else(|| self.old.ids.get(id)).copied()
    }

    fn date_of_batch(&self, digest: &BatchDigest) -> Option<Timestamp> {
        self.young.batches.get(digest).or_else(|| self.old.batches.get(digest)).copied()
    }
}

/// What is locked while a block is delivered.
struct Deliverer {
    /// That of the last block.
    epoch: Option<EpochInfo>,
    /// The thread that writes the old layer.
    writer: Option<JoinHandle<Result<()>>>,
    exports: Waiters<RememberedIds>,
    duplicate_free: DuplicateFreeBlocks,
    cache: Cache,
}

impl Deliverer {
    fn finish_writing(&mut self) -> Result<()> {
        match self.writer.take() {
            Some(thread) => thread.join().expect("the index writer does not panic"),
            None => Ok(()),
        }
    }
}

pub struct Index {
    database: Arc<Database>,
    bloom_filters: SharedBloomFilters,
    memory: RwLock<Memory>,
    obsolete: Arc<RwLock<Obsolete>>,
    deliverer: Mutex<Deliverer>,
}

impl Index {
    pub fn open(path: &Path, genesis: GenesisDigest) -> Result<Self> {
        let obsolete = Arc::<RwLock<Obsolete>>::default();
        let mut cache = cache::smallest();
        let mut options = Database::options_with(&cache, 4 << 20);
        options.set_compaction_style(DBCompactionStyle::Universal);
        options.set_level_zero_file_num_compaction_trigger(12);
        options.set_max_background_jobs(BACKGROUND_JOBS);
        options.set_auto_tuned_ratelimiter(MERGE_BYTES_PER_SECOND, REFILL_MICROS, FAIRNESS);
        Obsolete::leave_out_of_merges(obsolete.clone(), &mut options);
        Database::bypass_page_cache(&mut options, path);
        finish_ingestion(path, &options, genesis);
        let database = Arc::new(Database::open_derived(path, &options, genesis)?);
        cache::fit(&mut cache, &database);
        let reached = Reached {
            height: database.get(&[REACHED])?.unwrap_or_default(),
            rule: database.get(&[RULE])?.unwrap_or_default(),
        };
        obsolete.write().rule = reached.rule;
        Ok(Self {
            bloom_filters: SharedBloomFilters::start(database.clone(), &reached.rule),
            database,
            memory: RwLock::new(Memory { reached, ..Memory::default() }),
            obsolete,
            deliverer: Mutex::new(Deliverer {
                epoch: None,
                writer: None,
                exports: Waiters::default(),
                duplicate_free: DuplicateFreeBlocks::read(path),
                cache,
            }),
        })
    }

    /// Fills an empty index with the `items` of a snapshot of `block`, which is of `epoch`.
    pub fn restore(
        self,
        block: &Header,
        epoch: &EpochInfo,
        items: impl Iterator<Item = io::Result<Bytes>>,
    ) -> Result<()> {
        let mut ids = Vec::new();
        for item in items {
            let item = item.map_err(|error| self.database.failed(error))?;
            ids.push(self.database.decode(item)?);
            if ids.len() == IDS_PER_TABLE {
                ingest(&self.database, &BTreeMap::new(), &ids, None)?;
                ids.clear();
            }
        }
        let reached = Reached { height: block.height, rule: epoch.replay_rule(block) };
        ingest(&self.database, &BTreeMap::new(), &ids, Some(reached))
    }

    /// The height of the last block delivered.
    pub fn height(&self) -> Height {
        self.memory.read().reached.height
    }

    /// That of the last block delivered.
    pub fn rule(&self) -> ReplayRule {
        self.memory.read().reached.rule
    }

    /// A restart needs the blocks above this height.
    pub fn stored_height(&self) -> Result<Height> {
        Ok(self.database.get(&[REACHED])?.unwrap_or_default())
    }

    /// What it holds about the blocks below `prune_height` goes with later merges. Their ids stay.
    pub fn prune(&self, prune_height: Height) {
        self.obsolete.write().prune_height = prune_height;
    }

    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        self.database.checkpoint(path)
    }

    /// A layer leaves memory only once it is on disk, so looking in that order cannot miss.
    fn remembered(&self, ids: &[TxId], rule: &ReplayRule) -> Result<Vec<Option<Remembered>>> {
        let mut found = vec![None; ids.len()];
        let mut suspects = self.bloom_filters.suspects(ids);
        let memory = self.memory.read();
        for at in &suspects {
            found[*at] = memory.find(&ids[*at]);
        }
        drop(memory);
        suspects.retain(|at| found[*at].is_none());
        if !suspects.is_empty() {
            let keys: Vec<_> = suspects.iter().map(|at| id_key(&ids[*at])).collect();
            let stored = self.database.get_many(&keys)?;
            for (at, entry) in suspects.into_iter().zip(stored) {
                found[at] = entry.map(|Entry(remembered)| remembered);
            }
        }
        for entry in &mut found {
            entry.take_if(|remembered| !rule.remembers(remembered.date));
        }
        Ok(found)
    }

    /// Where each was last delivered, unless it never was or has been forgotten.
    pub fn positions(&self, ids: &[TxId]) -> Result<Vec<Option<Position>>> {
        let found = self.remembered(ids, &self.rule())?;
        Ok(found.into_iter().map(|entry| Some(entry?.position)).collect())
    }

    pub fn position(&self, id: &TxId) -> Result<Option<Position>> {
        Ok(self.positions(&[*id])?[0])
    }

    /// A block that has been delivered.
    pub fn delivered(&self, store: &Store, height: Height) -> Result<DeliveredBlock> {
        let memory = self.memory.read();
        let recent = memory.young.skipped.get(&height).or(memory.old.skipped.get(&height)).cloned();
        drop(memory);
        store.while_retained(height, || {
            let mut block = DeliveredBlock::load(store, height)?;
            block.delivery = match recent {
                Some(delivery) => delivery,
                None => self.database.get(&key(SKIPPED, &height))?.unwrap_or_default(),
            };
            Ok(block)
        })
    }

    /// Delivers the next block, which must be synced in `store`.
    pub fn deliver_next(&self, store: &Store) -> Result<DeliveredBlock> {
        let mut deliverer = self.deliverer.lock();
        let height = self.height().next();
        store.require_retained(height)?;
        let mut block = DeliveredBlock::load(store, height)?;
        let header = &block.block.header;
        let epoch = match deliverer.epoch.take() {
            Some(epoch) if epoch.number == header.epoch => epoch,
            earlier => store.epoch_of(header, earlier)?,
        };
        let note = Note::of(header, &epoch);
        let rule = deliverer.epoch.insert(epoch).replay_rule(header);
        let is_duplicate_free = deliverer.duplicate_free.had(note);
        let Repeats { ids, batches } = self.repeats_in(&block, &rule, is_duplicate_free)?;
        for (digest, batch) in block.block.batches.iter().zip(&block.batches) {
            if batches.contains_key(digest) {
                self.bloom_filters.insert(&batch.ids);
            }
        }
        if !is_duplicate_free && !ids.is_empty() && !ids.contains(&true) {
            deliverer.duplicate_free.add(note);
        }

        let mut memory = self.memory.write();
        let young = &mut memory.young;
        young.warm_up(block.ids());
        let mut is_repeat = ids.into_iter();
        let contents = block.batches.iter().map(|batch| (&batch.header, &batch.ids[..]));
        block.delivery = Delivery::decide(contents, &rule, |id, index| {
            if is_repeat.next() == Some(true) {
                return false;
            }
            let here = Remembered { position: Position { height, index }, date: rule.date() };
            match young.ids.entry(*id) {
                map::Entry::Occupied(first) if first.get().position.height == height => false,
                forgotten_or_new => {
                    forgotten_or_new.insert_entry(here);
                    true
                }
            }
        });
        if !block.delivery.skipped.is_empty() {
            young.skipped.insert(height, block.delivery.clone());
        }
        young.transactions += block.count();
        young.batches.extend(batches);
        young.blocks += 1;
        let is_full = young.is_full();
        memory.reached = Reached { height, rule };
        drop(memory);

        self.bloom_filters.renew(block.count(), &rule);
        self.serve_exports(&mut deliverer)?;
        if is_full {
            self.retire_layer(&mut deliverer)?;
        }
        Ok(block)
    }

    /// A batch that was delivered lately needs no lookups, so a faulty leader gains little by
    /// listing it again. Nor does a block that is known to be duplicate-free.
    pub(super) fn repeats_in(
        &self,
        block: &DeliveredBlock,
        rule: &ReplayRule,
        is_duplicate_free: bool,
    ) -> Result<Repeats> {
        let mut repeats =
            Repeats { ids: Vec::with_capacity(block.count()), batches: BTreeMap::new() };
        for (digest, batch) in block.block.batches.iter().zip(&block.batches) {
            if batch.ids.is_empty() || batch.header.has_expired(rule) {
                continue;
            }
            if self.memory.read().date_of_batch(digest).is_some_and(|date| rule.remembers(date)) {
                repeats.ids.resize(repeats.ids.len() + batch.ids.len(), true);
                continue;
            }
            let found = if is_duplicate_free {
                vec![None; batch.ids.len()]
            } else {
                self.remembered(&batch.ids, rule)?
            };
            repeats.ids.extend(found.iter().map(Option::is_some));
            let dates = found.iter().flatten().map(|earlier| earlier.date);
            repeats.batches.insert(*digest, dates.fold(rule.date(), Timestamp::min));
        }
        Ok(repeats)
    }

    /// Has the ids sent once the block at `height` is delivered. `None` if a later one has been.
    pub fn export_at(&self, height: Height) -> Result<Option<mpsc::Receiver<RememberedIds>>> {
        let mut deliverer = self.deliverer.lock();
        if self.height() > height {
            return Ok(None);
        }
        let receiver = deliverer.exports.add(height);
        self.serve_exports(&mut deliverer)?;
        Ok(Some(receiver))
    }

    fn serve_exports(&self, deliverer: &mut Deliverer) -> Result<()> {
        let memory = self.memory.read();
        let Memory { reached, young, old } = &*memory;
        for waiter in deliverer.exports.take_due(reached.height) {
            _ = waiter.send(RememberedIds::freeze(&self.database, reached.rule, young, old)?);
        }
        Ok(())
    }

    /// Writes all that is in memory, and waits for it.
    pub fn flush(&self) -> Result<()> {
        let mut deliverer = self.deliverer.lock();
        self.retire_layer(&mut deliverer)?;
        deliverer.finish_writing()
    }

    /// Begins to write what is in memory, unless an earlier layer is still being written.
    pub fn flush_soon(&self) -> Result<()> {
        let mut deliverer = self.deliverer.lock();
        if deliverer.writer.as_ref().is_none_or(JoinHandle::is_finished) {
            self.retire_layer(&mut deliverer)?;
        }
        Ok(())
    }

    fn retire_layer(&self, deliverer: &mut Deliverer) -> Result<()> {
        deliverer.finish_writing()?;
        deliverer.duplicate_free.begin_layer();
        cache::fit(&mut deliverer.cache, &self.database);
        let mut memory = self.memory.write();
        let mut young = Layer::default();
        if let Some(written) = Arc::get_mut(&mut memory.old) {
            // Its pages are mapped already.
            young.ids = std::mem::take(&mut written.ids);
            young.ids.clear();
        }
        young.ids.reserve(memory.young.ids.len());
        memory.old = Arc::new(std::mem::replace(&mut memory.young, young));
        let database = self.database.clone();
        let obsolete = self.obsolete.clone();
        let layer = memory.old.clone();
        let reached = memory.reached;
        deliverer.writer = Some(thread::spawn(move || {
            layer.write(&database, reached)?;
            obsolete.write().rule = reached.rule;
            Ok(())
        }));
        Ok(())
    }

    /// How many ids are on disk. It reads them all.
    pub(crate) fn count_stored(&self) -> Result<u64> {
        self.database.scan::<Entry>(ID).try_fold(0, |count, entry| entry.map(|_| count + 1))
    }
}

/// What earlier blocks have delivered of one block, leaving aside its expired batches.
pub(super) struct Repeats {
    pub ids: Vec<bool>,
    /// Those that were looked up, each with the earliest date that its ids now have.
    batches: BTreeMap<BatchDigest, Timestamp>,
}

impl Drop for Index {
    fn drop(&mut self) {
        // A layer that failed to reach the disk is made again at the next start.
        _ = self.deliverer.get_mut().finish_writing();
    }
}
