//! The part of the index that some blocks in a row have added, and its way to disk.

use std::{collections::BTreeMap, fs, path::Path};

use foldhash::HashMap;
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
    pub ids: HashMap<TxId, Remembered>,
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

    pub fn write(&self, database: &Database, reached: Reached) -> Result<()> {
        let mut ids = Vec::from_iter(self.ids.iter().map(|(id, at)| (*id, *at)));
        sort(&mut ids);
        ingest(database, &self.skipped, &ids, Some(reached))
    }
}

pub fn sort(ids: &mut [(TxId, Remembered)]) {
    // Comparing the first bytes as a number settles nearly every pair.
    let prefix = |id: &TxId| id.0.first_chunk().copied().map(u64::from_be_bytes);
    ids.sort_unstable_by(|(a, _), (b, _)| prefix(a).cmp(&prefix(b)).then_with(|| a.cmp(b)));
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
