//! The changes that each record makes.

use bytes::Bytes;
use suprabft_chain::{
    Batch, BatchDigest, BatchHeader, Block, Charge, Committed, EpochProof, HashedBatch, Height,
    HeldBatch, Record, TxId,
};
use suprabft_crypto::{Signature, codec::Codec, struct_codec};

use super::{
    keys::{
        COMMITTED, EPOCH_END, EPOCH_PROOF, EVIDENCE, HEIGHT_OF, IN_SEGMENT, LISTED_AT, LOCATION,
        OLD_BODY, OLD_SUMMARY, PENDING_BATCH, PENDING_BLOCK, PRUNE_HEIGHT,
    },
    tables::Draft,
};
use crate::{database::key, error::Result, journal::Cursor};

/// A batch without its body: enough to index it and to prove what is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchSummary {
    pub header: BatchHeader,
    pub signature: Signature,
    pub ids: Vec<TxId>,
}
struct_codec!(BatchSummary { header, signature, ids });

/// In the journal a batch is two pieces: its summary, and then its body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub start: Cursor,
    summary_bytes: u32,
    body_bytes: u32,
}
struct_codec!(Location { start, summary_bytes, body_bytes });

#[derive(Clone, Copy)]
pub enum Piece {
    Summary,
    Body,
}

impl Location {
    /// Where the piece begins, and its length.
    pub fn of(&self, piece: Piece) -> (Cursor, usize) {
        let summary_bytes = self.summary_bytes as usize;
        match piece {
            Piece::Summary => (self.start, summary_bytes),
            Piece::Body => (self.start.after_piece(summary_bytes), self.body_bytes as usize),
        }
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.summary_bytes) + u64::from(self.body_bytes)
    }
}

/// What is known of the committed blocks that have a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    None,
    /// Format 1 has not recorded which.
    Undated,
    LastAt(Height),
}

impl Draft<'_> {
    pub fn put_record(&mut self, record: &Record) -> Result<()> {
        match record {
            Record::Block(block) => self.put(key(PENDING_BLOCK, &block.digest()), block),
            Record::DropBlock(digest) => self.delete(key(PENDING_BLOCK, digest)),
            Record::Batch(batch, origin) => {
                self.put_batch(batch);
                self.put_pending(&HeldBatch { header: batch.batch().header, origin: *origin });
            }
            Record::KeepBatch(held) => self.put_pending(held),
            Record::DropBatch(digest) => self.drop_batch(digest)?,
            Record::Commit(committed) => self.put_committed(committed),
            Record::Evidence(evidence) => {
                let Charge { offender, act, .. } = evidence.charge();
                self.put(key(EVIDENCE, &(offender, act)), evidence);
            }
            Record::PruneHeight(height) => {
                self.put([PRUNE_HEIGHT], &self.prune_height()?.max(*height))
            }
            Record::EpochEnd(proof) => self.put_epoch_proof(proof),
        }
        Ok(())
    }

    fn prune_height(&self) -> Result<Height> {
        Ok(self.get(&[PRUNE_HEIGHT])?.unwrap_or_default())
    }

    fn put_pending(&mut self, held: &HeldBatch) {
        self.put(key(PENDING_BATCH, &held.header.digest()), held);
    }

    fn put_batch(&mut self, hashed: &HashedBatch) {
        let Batch { header, signature, body } = hashed.batch().clone();
        let summary = BatchSummary { header, signature, ids: hashed.ids().to_vec() };
        self.put_pieces(&hashed.digest(), summary.encode().into(), body);
    }

    pub fn put_pieces(&mut self, digest: &BatchDigest, summary: Bytes, body: Bytes) {
        let summary_bytes = summary.len() as u32;
        let body_bytes = body.len() as u32;
        let start = self.add_piece(summary);
        self.add_piece(body);
        self.put(key(LOCATION, digest), &Location { start, summary_bytes, body_bytes });
        self.put(key(IN_SEGMENT, &(start.segment, *digest)), &[0_u8; 0]);
    }

    pub fn listing(&self, batch: &BatchDigest) -> Result<Listing> {
        Ok(match self.get_bytes(&key(LISTED_AT, batch))? {
            None => Listing::None,
            Some(value) if value.is_empty() => Listing::Undated,
            Some(value) => Listing::LastAt(self.tables.database.decode(value)?),
        })
    }

    /// A faulty leader can make us fetch a batch that committed long ago.
    fn drop_batch(&mut self, digest: &BatchDigest) -> Result<()> {
        self.delete(key(PENDING_BATCH, digest));
        let is_retained = match self.listing(digest)? {
            Listing::None => false,
            Listing::Undated => true,
            Listing::LastAt(height) => height >= self.prune_height()?,
        };
        if !is_retained {
            self.delete_batch(digest)?;
        }
        Ok(())
    }

    /// Returns whether format 1 had stored it.
    pub fn delete_batch(&mut self, digest: &BatchDigest) -> Result<bool> {
        self.delete(key(LISTED_AT, digest));
        if let Some(Location { start, .. }) = self.get(&key(LOCATION, digest))? {
            self.delete(key(LOCATION, digest));
            self.delete(key(IN_SEGMENT, &(start.segment, *digest)));
        }
        let is_old = self.get_bytes(&key(OLD_SUMMARY, digest))?.is_some();
        if is_old {
            self.delete(key(OLD_SUMMARY, digest));
            self.delete(key(OLD_BODY, digest));
        }
        Ok(is_old)
    }

    pub fn put_committed(&mut self, committed: &Committed) {
        let Block { header, batches, change } = &committed.block;
        self.tip = header.height;
        self.put(key(COMMITTED, &header.height), committed);
        self.put(key(HEIGHT_OF, &header.digest()), &header.height);
        self.delete(key(PENDING_BLOCK, &header.digest()));
        for batch in batches {
            self.delete(key(PENDING_BATCH, batch));
            self.put(key(LISTED_AT, batch), &header.height);
        }
        if change.is_some() {
            self.put(key(EPOCH_END, &header.epoch), &header.height);
        }
    }

    pub fn delete_block(&mut self, block: &Block) {
        self.delete(key(COMMITTED, &block.header.height));
        self.delete(key(HEIGHT_OF, &block.digest()));
    }

    pub fn put_epoch_proof(&mut self, proof: &EpochProof) {
        let last = &proof.commit.header;
        self.put(key(EPOCH_END, &last.epoch), &last.height);
        self.put(key(EPOCH_PROOF, &last.epoch), proof);
    }
}
