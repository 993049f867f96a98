//! Opening the store, reading from it, and writing records to it.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use parking_lot::{Mutex, ReentrantMutex};
use suprabft_chain::{
    Adoption, Archive, Batch, BatchDigest, BatchHeader, Block, BlockDigest, Charge, Committed,
    Disk, Durability, EngineState, Epoch, EpochInfo, EpochProof, Evidence, Genesis, Header, Height,
    Record, Saved,
};
use suprabft_crypto::{Ed25519, codec::Codec};

use super::{
    keys::{
        COMMITTED, EPOCH_END, EPOCH_PROOF, EVIDENCE, HEIGHT_OF, LOCATION, OLD_BODY, OLD_SUMMARY,
        PENDING_BATCH, PENDING_BLOCK, PRUNE_HEIGHT, SWEPT, VOTING,
    },
    records::{BatchSummary, Location, Piece},
    tables::{Draft, Tables},
};
use crate::{
    database::{Database, key},
    error::{Error, Result},
};

/// This bounds what a start replays.
const WRITE_BUFFER_BYTES: usize = 8 << 20;

/// What has been deleted from the database since it was last compacted.
#[derive(Default)]
pub(super) struct Garbage {
    pub blocks: u64,
    pub has_old_bodies: bool,
}

pub struct Store {
    pub(super) tables: Tables,
    genesis: Genesis,
    /// The prune height, once it is synced.
    earliest: AtomicU64,
    /// Held while files are removed, packed or copied.
    pub(super) upkeep: ReentrantMutex<()>,
    pub(super) garbage: Mutex<Garbage>,
}

impl Store {
    pub fn open(path: &Path, genesis: &Genesis) -> Result<Self> {
        let mut options = Database::options(8 << 20, WRITE_BUFFER_BYTES);
        // A slow flush then does not stop the votes.
        options.set_max_write_buffer_number(3);
        // Most keys are digests, so each merge of new tables rewrites all of the level below them.
        options.set_max_bytes_for_level_base(4 * WRITE_BUFFER_BYTES as u64);
        options.set_target_file_size_base(2 * WRITE_BUFFER_BYTES as u64);
        // A sync then has less to wait for when a flush is under way.
        options.set_bytes_per_sync(1 << 20);
        Database::bypass_page_cache(&mut options, path);
        // `Tables` decides that. The crate has no method for this option.
        let options = options.get_options_from_string("avoid_flush_during_shutdown=true");
        let options = options.expect("RocksDB has this option");
        let database = match Database::open(path, &options, genesis.digest()) {
            Err(Error::Foreign { path, found, .. }) if genesis.find(found).is_some() => {
                return Err(Error::Unrecovered(path));
            }
            opened => opened?,
        };
        let store = Self::new(Tables::open(database)?, genesis)?;
        if store.committed(Height(0))?.is_none() {
            let commit = Record::Commit(Committed { block: genesis.block(), proof: None });
            store.tables.write(Durability::Synced, |draft| draft.put_record(&commit))?;
        }
        Ok(store)
    }

    /// For a copy that was opened with [`Database::open_read_only`].
    pub fn of_copy(database: Database, genesis: &Genesis) -> Result<Self> {
        database.require_genesis(genesis.digest())?;
        Self::new(Tables::read_only(database)?, genesis)
    }

    fn new(tables: Tables, genesis: &Genesis) -> Result<Self> {
        Ok(Self {
            earliest: tables.get::<u64>(&[PRUNE_HEIGHT])?.unwrap_or(0).into(),
            tables,
            genesis: genesis.clone(),
            upkeep: ReentrantMutex::new(()),
            garbage: Mutex::default(),
        })
    }

    /// Not for reading records: see [`Tables::database`].
    pub(crate) fn database(&self) -> &Database {
        &self.tables.database
    }

    /// Makes this the chain of `genesis`, in one write. The batches of the blocks that are given up
    /// stay, since a kept block may list them too.
    pub fn adopt(self, genesis: &Genesis, adoption: &Adoption, state: &impl Codec) -> Result<()> {
        let batch = self.tables.draft_apart(|draft| {
            self.give_up_above(adoption.keeps, draft)?;
            // Clients would take evidence from an epoch that is given up for a lie.
            let verifiers = genesis.verifiers(Arc::new(Ed25519::default()));
            for evidence in self.evidence()? {
                let Charge { offender, act, epoch, .. } = evidence.charge();
                let verifier = verifiers.get(epoch.0 as usize);
                if !verifier.is_some_and(|verifier| evidence.convicts(verifier)) {
                    draft.delete(key(EVIDENCE, &(offender, act)));
                }
            }
            for record in &adoption.records {
                draft.put_record(record)?;
            }
            draft.put([VOTING], state);
            Ok(())
        })?;
        self.database().write_stamped(batch, genesis.digest())
    }

    fn give_up_above(&self, keeps: Height, draft: &mut Draft) -> Result<()> {
        for committed in self.blocks_from(keeps.next())? {
            draft.delete_block(&committed?.block);
        }
        for entry in self.tables.settled()?.entries::<Epoch, Height>(EPOCH_END) {
            let (epoch, last) = entry?;
            if last > keeps {
                draft.delete(key(EPOCH_END, &epoch));
                draft.delete(key(EPOCH_PROOF, &epoch));
            }
        }
        if keeps.next() < self.earliest() || keeps == Height(0) {
            draft.delete([PRUNE_HEIGHT]);
            draft.delete([SWEPT]);
        }
        Ok(())
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// The file whose last write was dropped at the opening, since it was not finished.
    pub fn torn_segment(&self) -> Option<&Path> {
        self.tables.torn.as_deref()
    }

    pub fn tip(&self) -> Result<Header> {
        let last = self.tables.settled()?.last_up_to::<Committed>(key(COMMITTED, &u64::MAX))?;
        Ok(last.ok_or_else(|| self.database().damaged("it has no block"))?.block.header)
    }

    pub fn load<S: EngineState>(&self) -> Result<Saved<S>> {
        let tip = self.tip()?;
        let mut epoch = self.genesis.epoch_at(tip.height);
        while let Some(EpochProof { change, commit }) = self.epoch_proof(epoch.number)? {
            epoch = epoch.successor(&commit.header, &change);
        }
        let saved = Saved {
            tip,
            voting: self.tables.get(&[VOTING])?.unwrap_or_else(|| S::new(&epoch)),
            blocks: self.tables.settled()?.scan(PENDING_BLOCK).collect::<Result<_>>()?,
            batches: self.tables.settled()?.scan(PENDING_BATCH).collect::<Result<_>>()?,
            epoch,
        };
        saved.with_relisted(|digest| self.batch_header(digest))
    }

    /// The epoch of a committed `block`. An `earlier` one saves reading the proofs up to that.
    pub fn epoch_of(&self, block: &Header, earlier: Option<EpochInfo>) -> Result<EpochInfo> {
        self.epoch_at(block.height, block.epoch, earlier)
    }

    /// The same, for the block at `height`, which is of the epoch `number`.
    pub fn epoch_at(
        &self,
        height: Height,
        number: Epoch,
        earlier: Option<EpochInfo>,
    ) -> Result<EpochInfo> {
        let recorded = self.genesis.epoch_at(height.minus(1));
        let is_between = |it: &EpochInfo| recorded.number < it.number && it.number <= number;
        let mut epoch = earlier.filter(is_between).unwrap_or(recorded);
        while epoch.number < number {
            let missing = || self.database().damaged(format!("epoch {} has no end", epoch.number));
            let EpochProof { change, commit } =
                self.epoch_proof(epoch.number)?.ok_or_else(missing)?;
            epoch = epoch.successor(&commit.header, &change);
        }
        Ok(epoch)
    }

    pub fn require_retained(&self, height: Height) -> Result<()> {
        let earliest = self.earliest();
        if height < earliest { Err(Error::Pruned { height, earliest }) } else { Ok(()) }
    }

    /// For a `read` of anything that is pruned with the block at `height`. What it finds missing, or
    /// takes for empty, may have been pruned meanwhile; so the prune height is looked at again.
    pub fn while_retained<T>(&self, height: Height, read: impl FnOnce() -> Result<T>) -> Result<T> {
        self.require_retained(height)?;
        let outcome = read();
        self.require_retained(height)?;
        outcome
    }

    pub fn height_of(&self, block: &BlockDigest) -> Result<Option<Height>> {
        self.tables.get_synced(&key(HEIGHT_OF, block))
    }

    /// A block that must be there.
    pub fn block_at(&self, height: Height) -> Result<Committed> {
        let missing = || self.database().damaged(format!("block {height} is missing"));
        self.committed(height)?.ok_or_else(missing)
    }

    /// Those that are here. Below the prune height there may be gaps.
    pub(super) fn blocks_from(
        &self,
        height: Height,
    ) -> Result<impl Iterator<Item = Result<Committed>>> {
        Ok(self.tables.settled()?.scan_from(key(COMMITTED, &height)))
    }

    /// The summary of a batch that must be there.
    pub fn summary(&self, batch: &BatchDigest) -> Result<BatchSummary> {
        self.find_summary(batch)?.ok_or_else(|| self.lacks(batch))
    }

    fn find_summary(&self, batch: &BatchDigest) -> Result<Option<BatchSummary>> {
        let piece = self.piece(batch, Piece::Summary)?;
        piece.map(|piece| self.database().decode(piece)).transpose()
    }

    pub(crate) fn find_batch(&self, digest: &BatchDigest) -> Result<Option<(BatchSummary, Batch)>> {
        let Some(summary) = self.find_summary(digest)? else { return Ok(None) };
        let BatchSummary { header, signature, .. } = summary;
        Ok(self
            .piece(digest, Piece::Body)?
            .map(|body| (summary, Batch { header, signature, body })))
    }

    pub fn batch_header(&self, batch: &BatchDigest) -> Result<Option<BatchHeader>> {
        Ok(self.find_summary(batch)?.map(|summary| summary.header))
    }

    /// A batch that must be there.
    pub fn with_body(&self, digest: &BatchDigest, summary: &BatchSummary) -> Result<Batch> {
        let body = self.piece(digest, Piece::Body)?.ok_or_else(|| self.lacks(digest))?;
        Ok(Batch { header: summary.header, signature: summary.signature, body })
    }

    pub(super) fn location(&self, batch: &BatchDigest) -> Result<Option<Location>> {
        self.tables.get(&key(LOCATION, batch))
    }

    pub(super) fn piece(&self, batch: &BatchDigest, piece: Piece) -> Result<Option<Bytes>> {
        while let Some(location) = self.location(batch)? {
            let (place, length) = location.of(piece);
            match self.tables.read_piece(place, length) {
                Ok(bytes) => return Ok(Some(bytes)),
                // It has just been pruned, or moved to a later segment.
                Err(_) if self.location(batch)? != Some(location) => {}
                Err(error) => return Err(self.tables.file_error(place.segment, error)),
            }
        }
        let kind = match piece {
            Piece::Summary => OLD_SUMMARY,
            Piece::Body => OLD_BODY,
        };
        self.tables.get_bytes(&key(kind, batch))
    }

    pub fn evidence(&self) -> Result<Vec<Evidence>> {
        self.tables.settled()?.scan(EVIDENCE).collect()
    }

    fn lacks(&self, batch: &BatchDigest) -> Error {
        self.database().damaged(format!("batch {batch} is missing"))
    }
}

impl<S: Codec> Disk<S> for &Store {
    type Error = Error;

    fn write(
        &mut self,
        records: &[Record],
        state: Option<&S>,
        durability: Durability,
    ) -> Result<()> {
        self.tables.write(durability, |draft| {
            for record in records {
                draft.put_record(record)?;
            }
            if let Some(state) = state {
                draft.put([VOTING], state);
            }
            Ok(())
        })?;
        if records.iter().any(|record| matches!(record, Record::PruneHeight(_))) {
            self.earliest.store(self.tables.get_synced(&[PRUNE_HEIGHT])?.unwrap_or(0), SeqCst);
        }
        Ok(())
    }
}

impl Archive for Store {
    type Error = Error;

    fn earliest(&self) -> Height {
        Height(self.earliest.load(SeqCst))
    }

    fn committed(&self, height: Height) -> Result<Option<Committed>> {
        self.tables.get_synced(&key(COMMITTED, &height))
    }

    /// A proof moves from its block to a key of its own, so looking in that order cannot miss it.
    fn epoch_proof(&self, epoch: Epoch) -> Result<Option<EpochProof>> {
        // Its last block may carry a change all the same, which has never taken effect.
        if self.genesis.recovered_from(epoch).is_some() {
            return Ok(None);
        }
        let Some(height) = self.tables.get_synced(&key(EPOCH_END, &epoch))? else {
            return Ok(None);
        };
        let proof = match self.committed(height)? {
            Some(last) => last.epoch_proof(),
            None => self.tables.get_synced(&key(EPOCH_PROOF, &epoch))?,
        };
        let unfit = || self.database().damaged(format!("block {height} does not end an epoch"));
        proof.ok_or_else(unfit).map(Some)
    }

    /// A block moves from pending to committed, so looking in that order cannot miss it.
    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>> {
        if let Some(pending) = self.tables.get(&key(PENDING_BLOCK, digest))? {
            return Ok(Some(pending));
        }
        let Some(height) = self.tables.get::<Height>(&key(HEIGHT_OF, digest))? else {
            return Ok(None);
        };
        let committed = self.tables.get::<Committed>(&key(COMMITTED, &height))?;
        Ok(committed.map(|committed| committed.block))
    }

    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>> {
        Ok(self.find_batch(digest)?.map(|(_, batch)| batch))
    }
}
