//! The part of the index that some blocks in a row have added, and its way to disk.

use std::{collections::BTreeMap, fs, hint::black_box, path::Path};

use foldhash::{HashMap, fast::RandomState};
use indexmap::IndexMap;
use rocksdb::{IngestExternalFileOptions, Options, SstFileWriter};
use suprabft_chain::{
    BatchDigest, Delivery, GenesisDigest, Height, Remembered, ReplayRule, Timestamp, TxId,
};
use suprabft_crypto::codec::Codec;

use super::entries::{Entry, REACHED, RULE, SKIPPED, id_key};
use crate::{
    database::{Database, key},
    error::{Error, Result},
};

/// These bound both the memory of a layer and the work of a restart.
const MAX_TRANSACTIONS: usize = 190_000;
const MAX_BLOCKS: u64 = 8192;
const DRAFT: &str = "layer.tmp";

/// The last block that has been delivered.
#[derive(Clone, Copy, Default)]
pub struct Reached {
    pub height: Height,
    pub rule: ReplayRule,
}

#[derive(Default)]
pub struct Layer {
    /// Its entries lie in a row, so an insertion touches only a small table at a random place.
    pub ids: IndexMap<TxId, Remembered, RandomState>,
    pub skipped: BTreeMap<Height, Delivery>,
    /// Those that have transactions, which bounds their number. Each has the earliest date among its
    /// ids. They are not written to disk.
    pub batches: HashMap<BatchDigest, Timestamp>,
    /// Counts repeats too, since a restart must read them as well.
    pub transactions: usize,
    pub blocks: u64,
}

impl Layer {
    pub fn is_full(&self) -> bool {
        self.transactions >= MAX_TRANSACTIONS || self.blocks >= MAX_BLOCKS
    }

    /// Brings the places of `ids` into the cache. In this short loop the misses overlap, as they would
    /// not when the ids are inserted.
    pub fn warm_up<'a>(&self, ids: impl Iterator<Item = &'a TxId>) {
        black_box(ids.filter(|id| self.ids.contains_key(*id)).count());
    }

    pub fn write(&self, database: &Database, reached: Reached) -> Result<()> {
        let ids = Vec::from_iter(self.ids.iter().map(|(id, at)| (*id, *at)));
        ingest(database, &self.skipped, &sorted(&ids), Some(reached))
    }
}

/// It sorts numbers, each of an id's first bytes and its place. That settles nearly every pair.
pub fn sorted(ids: &[(TxId, Remembered)]) -> Vec<(TxId, Remembered)> {
    let prefix = |TxId([a, b, c, d, ..]): TxId| u32::from_be_bytes([a, b, c, d]);
    let number = |at: usize| u64::from(prefix(ids[at].0)) << u32::BITS | at as u64;
    let mut order = Vec::from_iter((0..ids.len()).map(number));
    order.sort_unstable();
    let mut sorted = Vec::from_iter(order.into_iter().map(|number| ids[number as u32 as usize]));
    for alike in sorted.chunk_by_mut(|(a, _), (b, _)| prefix(*a) == prefix(*b)) {
        alike.sort_unstable_by_key(|(id, _)| *id);
    }
    sorted
}

/// Builds a table file and hands it to RocksDB, which adopts all of it or none. `ids` ascend.
pub fn ingest(
    database: &Database,
    skipped: &BTreeMap<Height, Delivery>,
    ids: &[(TxId, Remembered)],
    reached: Option<Reached>,
) -> Result<()> {
    let path = database.path().join(DRAFT);
    let options = Database::options(0, 4 << 20);
    let write = || {
        let mut file = SstFileWriter::create(&options);
        file.open(&path)?;
        for (height, delivery) in skipped {
            file.put(key(SKIPPED, height), delivery.encode())?;
        }
        let mut value = Vec::new();
        for (id, remembered) in ids {
            value.clear();
            Entry(*remembered).put(&mut value);
            file.put(id_key(id), &value)?;
        }
        if let Some(Reached { height, rule }) = reached {
            file.put([RULE], rule.encode())?;
            file.put([REACHED], height.encode())?;
        }
        file.finish()?;
        let mut ingest = IngestExternalFileOptions::default();
        ingest.set_move_files(true);
        database.db.ingest_external_file_opts(&ingest, vec![&path])
    };
    // A crash may have left this name as a second link to a live table, which must not be rewritten.
    _ = fs::remove_file(&path);
    write().map_err(|error| database.error(error))
}

/// If RocksDB fails to sync its record of an adoption, as on a full disk, it deletes its link to the
/// table, although the record may have lasted. This puts the link back, since a pruned chain cannot
/// rebuild the index. RocksDB knows a wrong table by its unique id.
pub fn finish_ingestion(path: &Path, options: &Options, genesis: GenesisDigest) {
    let draft = path.join(DRAFT);
    if draft.exists()
        && let Err(Error::Damaged { detail, .. }) = Database::open(path, options, genesis)
        && let Some(table) = detail.split(['/', ':']).find(|word| word.ends_with(".sst"))
    {
        // Otherwise the next opening finds the damage.
        _ = fs::hard_link(draft, path.join(table));
    }
}

#[cfg(test)]
mod tests {
    use suprabft_chain::{Height, Position, Remembered, TxId, UNDATED};

    use super::sorted;

    #[test]
    fn ids_that_begin_alike_are_sorted_too() {
        let entry = |index: u32| {
            let mut id = [0; 32];
            (id[3], id[31]) = ((index % 3) as u8, (index * 101) as u8);
            (
                TxId(id),
                Remembered { position: Position { height: Height(1), index }, date: UNDATED },
            )
        };
        let mut ids = Vec::from_iter((0..200).map(entry));
        let found = sorted(&ids);
        ids.sort_by_key(|(id, _)| *id);
        assert_eq!(found, ids);
    }
}
