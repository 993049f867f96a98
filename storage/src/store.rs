//! The chain, the batches and the voting state: all that consensus writes.

use std::{collections::HashSet, path::Path, sync::Arc};

use rocksdb::WriteBatch;
use suprabft_chain::{
    Adoption, Archive, Batch, BatchDigest, BatchHeader, Block, BlockDigest, Committed, Disk,
    Durability, EngineState, Epoch, EpochProof, Evidence, Genesis, HashedBatch, Header, Height,
    HeldBatch, Origin, Record, Saved, TxId,
};
use suprabft_crypto::{Ed25519, Signature, codec::Codec, struct_codec};

use crate::{Database, Error, Result, database::key};

/// The first byte of each key, followed by what names the record and what it holds.
mod kind {
    /// Nothing: the voting state.
    pub const VOTING: u8 = b'v';
    /// Height: the committed block, with its proof if it has one.
    pub const COMMITTED: u8 = b'h';
    /// Block digest: the height of that committed block.
    pub const HEIGHT_OF: u8 = b'd';
    /// Epoch: the height of its last block.
    pub const EPOCH_END: u8 = b'e';
    /// Block digest: an uncommitted block.
    pub const PENDING_BLOCK: u8 = b'u';
    /// Batch digest: the header of an uncommitted batch.
    pub const PENDING_BATCH: u8 = b'p';
    /// Batch digest: empty, and present if some committed block has the batch.
    pub const COMMITTED_BATCH: u8 = b'c';
    /// Batch digest: its header, signature and transaction ids.
    pub const SUMMARY: u8 = b's';
    /// Batch digest: its body.
    pub const BODY: u8 = b'b';
    /// Offender and act: the evidence.
    pub const EVIDENCE: u8 = b'x';
}

/// A batch without its body: enough to index it and to prove what is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchSummary {
    pub header: BatchHeader,
    pub signature: Signature,
    pub ids: Vec<TxId>,
}
struct_codec!(BatchSummary { header, signature, ids });

pub struct Store {
    pub(crate) database: Database,
    genesis: Genesis,
}

impl Store {
    pub fn open(path: &Path, genesis: &Genesis) -> Result<Self> {
        let mut options = Database::options(8 << 20, 32 << 20);
        // A slow flush then does not stop the votes.
        options.set_max_write_buffer_number(3);
        // Bodies go to blob files, which compaction never rewrites.
        options.set_enable_blob_files(true);
        options.set_min_blob_size(2 << 10);
        // A sync then has less to wait for when a flush is under way.
        options.set_bytes_per_sync(1 << 20);
        Database::bypass_page_cache(&mut options, path);
        let database = match Database::open(path, &options, genesis.digest()) {
            Err(Error::Foreign { path, found, .. }) if genesis.find(found).is_some() => {
                return Err(Error::Unrecovered(path));
            }
            opened => opened?,
        };
        let store = Self { database, genesis: genesis.clone() };
        if store.committed(Height(0))?.is_none() {
            let mut out = WriteBatch::default();
            put_committed(&mut out, &Committed { block: genesis.block(), proof: None });
            store.database.write(out, Durability::Synced)?;
        }
        Ok(store)
    }

    /// For a copy that was opened with [`Database::open_read_only`].
    pub fn of_copy(database: Database, genesis: &Genesis) -> Result<Self> {
        database.require_genesis(genesis.digest())?;
        Ok(Self { database, genesis: genesis.clone() })
    }

    /// Makes this the chain of `genesis`, in one write. The batches of the blocks that are given up
    /// stay, since a kept block may list them too.
    pub fn adopt(self, genesis: &Genesis, adoption: &Adoption, state: &impl Codec) -> Result<()> {
        let mut out = WriteBatch::default();
        for height in (adoption.keeps.0 + 1..=self.tip()?.height.0).map(Height) {
            let Block { header, change, .. } = self.block_at(height)?.block;
            out.delete(key(kind::COMMITTED, &height));
            out.delete(key(kind::HEIGHT_OF, &header.digest()));
            if change.is_some() {
                out.delete(key(kind::EPOCH_END, &header.epoch));
            }
        }
        // Clients would take evidence from an epoch that is given up for a lie.
        let verifiers = genesis.verifiers(Arc::new(Ed25519::default()));
        for evidence in self.evidence()? {
            let verifier = verifiers.get(evidence.first.header.epoch.0 as usize);
            if !verifier.is_some_and(|verifier| evidence.convicts(verifier)) {
                out.delete(key(kind::EVIDENCE, &(evidence.offender, evidence.act)));
            }
        }
        self.put_records(&mut out, &adoption.records)?;
        out.put([kind::VOTING], state.encode());
        self.database.write_stamped(out, genesis.digest())
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        self.database.checkpoint(path)
    }

    pub fn tip(&self) -> Result<Header> {
        let last = self.database.last_up_to::<Committed>(key(kind::COMMITTED, &u64::MAX))?;
        Ok(last.ok_or_else(|| self.database.damaged("it has no block"))?.block.header)
    }

    pub fn load<S: EngineState>(&self) -> Result<Saved<S>> {
        let tip = self.tip()?;
        let mut epoch = self.genesis.epoch_at(tip.height);
        if let Some(height) = self.database.last_up_to(key(kind::EPOCH_END, &u64::MAX))?
            && height > epoch.root.height
        {
            let EpochProof { change, commit } = self.epoch_proof_at(height)?;
            epoch = epoch.successor(&commit.header, &change);
        }
        let saved = Saved {
            tip,
            voting: self.database.get(&[kind::VOTING])?.unwrap_or_else(|| S::new(&epoch)),
            blocks: self.database.scan(kind::PENDING_BLOCK).collect::<Result<_>>()?,
            batches: self.database.scan(kind::PENDING_BATCH).collect::<Result<_>>()?,
            epoch,
        };
        saved.with_relisted(|digest| self.batch_header(digest))
    }

    pub fn height_of(&self, block: &BlockDigest) -> Result<Option<Height>> {
        self.database.get(&key(kind::HEIGHT_OF, block))
    }

    /// A block that must be there.
    pub fn block_at(&self, height: Height) -> Result<Committed> {
        let missing = || self.database.damaged(format!("block {height} is missing"));
        self.committed(height)?.ok_or_else(missing)
    }

    /// The summary of a batch that must be there.
    pub fn summary(&self, batch: &BatchDigest) -> Result<BatchSummary> {
        self.database.get(&key(kind::SUMMARY, batch))?.ok_or_else(|| self.lacks(batch))
    }

    pub fn batch_header(&self, batch: &BatchDigest) -> Result<Option<BatchHeader>> {
        let summary = self.database.get::<BatchSummary>(&key(kind::SUMMARY, batch))?;
        Ok(summary.map(|summary| summary.header))
    }

    /// A batch that must be there.
    pub fn with_body(&self, digest: &BatchDigest, summary: &BatchSummary) -> Result<Batch> {
        let body = self.database.get_bytes(&key(kind::BODY, digest))?;
        let body = body.ok_or_else(|| self.lacks(digest))?.into();
        Ok(Batch { header: summary.header, signature: summary.signature, body })
    }

    pub fn evidence(&self) -> Result<Vec<Evidence>> {
        self.database.scan(kind::EVIDENCE).collect()
    }

    fn epoch_proof_at(&self, height: Height) -> Result<EpochProof> {
        let unfit = || self.database.damaged(format!("block {height} does not end an epoch"));
        self.block_at(height)?.epoch_proof().ok_or_else(unfit)
    }

    fn put_records(&self, out: &mut WriteBatch, records: &[Record]) -> Result<()> {
        let mut just_committed = HashSet::<&BatchDigest>::new();
        for record in records {
            match record {
                Record::Block(block) => {
                    out.put(key(kind::PENDING_BLOCK, &block.digest()), block.encode())
                }
                Record::DropBlock(digest) => out.delete(key(kind::PENDING_BLOCK, digest)),
                Record::Batch(batch, origin) => put_batch(out, batch, *origin),
                Record::DropBatch(digest) => {
                    out.delete(key(kind::PENDING_BATCH, digest));
                    // A faulty leader can make us fetch a batch that committed long ago.
                    let marker = self.database.get_bytes(&key(kind::COMMITTED_BATCH, digest))?;
                    if marker.is_none() && !just_committed.contains(digest) {
                        out.delete(key(kind::SUMMARY, digest));
                        out.delete(key(kind::BODY, digest));
                    }
                }
                Record::Commit(committed) => {
                    put_committed(out, committed);
                    just_committed.extend(&committed.block.batches);
                }
                Record::Evidence(evidence) => {
                    let name = (evidence.offender, evidence.act);
                    out.put(key(kind::EVIDENCE, &name), evidence.encode());
                }
            }
        }
        Ok(())
    }

    fn lacks(&self, batch: &BatchDigest) -> Error {
        self.database.damaged(format!("batch {batch} is missing"))
    }
}

/// About what a record adds to a write, so that a large one is not copied as it grows.
fn size_hint(record: &Record) -> usize {
    const SMALL_RECORD_BYTES: usize = 1024;
    match record {
        Record::Batch(batch, _) => {
            SMALL_RECORD_BYTES + batch.batch().body.len() + size_of_val(batch.ids())
        }
        _ => SMALL_RECORD_BYTES,
    }
}

fn put_batch(out: &mut WriteBatch, hashed: &HashedBatch, origin: Origin) {
    let digest = hashed.digest();
    let Batch { header, signature, body } = hashed.batch();
    let summary =
        BatchSummary { header: *header, signature: *signature, ids: hashed.ids().to_vec() };
    out.put(key(kind::PENDING_BATCH, &digest), HeldBatch { header: *header, origin }.encode());
    out.put(key(kind::SUMMARY, &digest), summary.encode());
    out.put(key(kind::BODY, &digest), body);
}

fn put_committed(out: &mut WriteBatch, committed: &Committed) {
    let Block { header, batches, change } = &committed.block;
    out.put(key(kind::COMMITTED, &header.height), committed.encode());
    out.put(key(kind::HEIGHT_OF, &header.digest()), header.height.encode());
    out.delete(key(kind::PENDING_BLOCK, &header.digest()));
    for batch in batches {
        out.delete(key(kind::PENDING_BATCH, batch));
        out.put(key(kind::COMMITTED_BATCH, batch), []);
    }
    if change.is_some() {
        out.put(key(kind::EPOCH_END, &header.epoch), header.height.encode());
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
        let mut out = WriteBatch::with_capacity_bytes(records.iter().map(size_hint).sum());
        self.put_records(&mut out, records)?;
        if let Some(state) = state {
            out.put([kind::VOTING], state.encode());
        }
        self.database.write(out, durability)
    }
}

impl Archive for Store {
    type Error = Error;

    fn committed(&self, height: Height) -> Result<Option<Committed>> {
        self.database.get(&key(kind::COMMITTED, &height))
    }

    fn epoch_proof(&self, epoch: Epoch) -> Result<Option<EpochProof>> {
        // Its last block may carry a change all the same, which has never taken effect.
        if self.genesis.recovered_from(epoch).is_some() {
            return Ok(None);
        }
        let height = self.database.get(&key(kind::EPOCH_END, &epoch))?;
        height.map(|height| self.epoch_proof_at(height)).transpose()
    }

    /// A block moves from pending to committed, so looking in that order cannot miss it.
    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>> {
        if let Some(pending) = self.database.get(&key(kind::PENDING_BLOCK, digest))? {
            return Ok(Some(pending));
        }
        match self.height_of(digest)? {
            Some(height) => Ok(Some(self.block_at(height)?.block)),
            None => Ok(None),
        }
    }

    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>> {
        let summary = self.database.get::<BatchSummary>(&key(kind::SUMMARY, digest))?;
        let body = self.database.get_bytes(&key(kind::BODY, digest))?;
        let (Some(BatchSummary { header, signature, .. }), Some(body)) = (summary, body) else {
            return Ok(None);
        };
        Ok(Some(Batch { header, signature, body: body.into() }))
    }
}
