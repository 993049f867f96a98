//! Choosing a prune height, and removing what lies below it.
//!
//! Raising the prune height is one record, which the replica writes in order with its others. All that
//! follows is done here in small writes, so that no vote waits long behind one.

use suprabft_chain::{
    Archive, BatchDigest, Charge, Committed, Durability, Evidence, Height, Timestamp,
};
use suprabft_crypto::codec::Codec;

use super::{
    chain::{Garbage, Store},
    keys::{EVIDENCE, LISTED_AT, PENDING_BATCH, SWEPT, UNDATED},
    records::Listing,
    tables::Draft,
};
use crate::{database::key, error::Result};

/// One write deals with about this many blocks and batches, and one step with this many writes.
pub(super) const ITEMS_PER_WRITE: usize = 128;
const WRITES_PER_STEP: usize = 128;
/// A block is on disk about this many times: in the journal as it is voted for and as it commits,
/// in the voting states of its round, and in the database.
const COPIES_OF_A_BLOCK: u64 = 6;
/// Fewer deleted blocks are not worth a compaction.
const LEAST_GARBAGE_BLOCKS: u64 = 1024;

impl Store {
    /// The first height up to `limit` whose block is later than `time`, or else `limit`.
    pub fn first_height_after(&self, time: Timestamp, limit: Height) -> Result<Height> {
        let mut low = self.earliest().max(Height(1));
        let mut high = limit;
        while low < high {
            let middle = Height(low.0.midpoint(high.0));
            if self.block_at(middle)?.block.header.time > time {
                high = middle;
            } else {
                low = middle.next();
            }
        }
        Ok(high)
    }

    /// About how much pruning the block at `height` gives back.
    pub fn bytes_of_block(&self, height: Height) -> Result<u64> {
        let committed = self.block_at(height)?;
        let mut bytes = COPIES_OF_A_BLOCK * committed.encode().len() as u64;
        for digest in &committed.block.batches {
            bytes += match self.location(digest)? {
                Some(location) => location.bytes(),
                None => {
                    let summary = self.summary(digest)?;
                    u64::from(summary.header.size) + size_of_val(&summary.ids[..]) as u64
                }
            };
        }
        Ok(bytes)
    }

    /// Removes some of the blocks and batches below the prune height. Returns whether none is left.
    pub fn sweep(&self) -> Result<bool> {
        let _upkeep = self.upkeep.lock();
        let earliest = self.earliest();
        if self.swept()? >= earliest {
            return Ok(true);
        }
        let mut is_done = false;
        for _ in 0..WRITES_PER_STEP {
            is_done = self.date_listings(earliest)? && self.sweep_some(earliest)?;
            if is_done {
                self.sweep_evidence(earliest)?;
                break;
            }
        }
        self.tables.write(Durability::Synced, |_| Ok(()))?;
        Ok(is_done)
    }

    pub(super) fn swept(&self) -> Result<Height> {
        Ok(self.tables.get(&[SWEPT])?.unwrap_or_default())
    }

    /// A batch of format 1 may be listed both below the prune height and above it. So the blocks
    /// above are gone through first, from the highest. Returns whether that is done.
    fn date_listings(&self, earliest: Height) -> Result<bool> {
        let mut height: Height = self.tables.get(&[UNDATED])?.unwrap_or_default();
        if height < earliest {
            return Ok(true);
        }
        let mut listings = Vec::new();
        let lowest = earliest.max(height.minus(ITEMS_PER_WRITE as u64));
        while height >= lowest && listings.len() < ITEMS_PER_WRITE {
            // A recovery may have given it up.
            if let Some(Committed { block, .. }) = self.committed(height)? {
                listings.extend(block.batches.into_iter().map(|digest| (digest, height)));
            }
            height = height.minus(1);
        }
        self.tables.write(Durability::Buffered, |draft| {
            for (digest, height) in listings {
                if draft.listing(&digest)? == Listing::Undated {
                    draft.put(key(LISTED_AT, &digest), &height);
                }
            }
            draft.put([UNDATED], &height);
            Ok(())
        })?;
        Ok(false)
    }

    /// Block 0 stays, and so does the last one below the prune height until that is raised again.
    fn sweep_some(&self, earliest: Height) -> Result<bool> {
        let mut blocks = Vec::new();
        let mut items = 0;
        let mut swept = earliest;
        for committed in self.blocks_from(self.swept()?.minus(1).max(Height(1)))? {
            let committed = committed?;
            let height = committed.block.header.height;
            // The first may be one that has been here before.
            if height >= earliest || (items >= ITEMS_PER_WRITE && blocks.len() > 1) {
                swept = height.min(earliest);
                break;
            }
            items += 1 + committed.block.batches.len();
            blocks.push(committed);
        }
        self.tables.write(Durability::Buffered, |draft| {
            for committed in &blocks {
                self.sweep_block(committed, earliest, draft)?;
            }
            draft.put([SWEPT], &swept);
            Ok(())
        })?;
        self.garbage.lock().blocks += blocks.len() as u64;
        Ok(swept == earliest)
    }

    fn sweep_block(
        &self,
        committed: &Committed,
        earliest: Height,
        draft: &mut Draft,
    ) -> Result<()> {
        let block = &committed.block;
        for digest in &block.batches {
            if draft.listing(digest)? == Listing::Undated {
                draft.put(key(LISTED_AT, digest), &block.header.height);
            }
            self.sweep_batch(digest, earliest, draft)?;
        }
        if block.header.height.next() < earliest {
            draft.delete_block(block);
            if let Some(proof) = committed.epoch_proof() {
                draft.put_epoch_proof(&proof);
            }
        }
        Ok(())
    }

    /// Returns whether the batch is gone.
    pub(super) fn sweep_batch(
        &self,
        digest: &BatchDigest,
        earliest: Height,
        draft: &mut Draft,
    ) -> Result<bool> {
        let is_listed = matches!(draft.listing(digest)?, Listing::LastAt(at) if at >= earliest);
        if is_listed || draft.get_bytes(&key(PENDING_BATCH, digest))?.is_some() {
            return Ok(false);
        }
        if draft.delete_batch(digest)? {
            self.garbage.lock().has_old_bodies = true;
        }
        Ok(true)
    }

    /// By its round, since the offender has chosen the height in its header.
    fn sweep_evidence(&self, earliest: Height) -> Result<()> {
        let last_pruned = self.block_at(earliest.minus(1))?.block.header;
        self.tables.write(Durability::Buffered, |draft| {
            for found in self.evidence()? {
                let Charge { offender, act, .. } = found.charge();
                let name = key(EVIDENCE, &(offender, act));
                let Some(evidence) = draft.get::<Evidence>(&name)? else { continue };
                let Charge { epoch, round, .. } = evidence.charge();
                if (epoch, round) <= (last_pruned.epoch, last_pruned.round) {
                    draft.delete(name);
                }
            }
            Ok(())
        })
    }

    /// Gives back the space of deleted records once they are half of all, so that each is rewritten
    /// about once.
    pub fn compact_if_due(&self) -> Result<()> {
        let retained = self.tip()?.height.minus(self.earliest().0).0;
        let mut garbage = self.garbage.lock();
        if !garbage.has_old_bodies && garbage.blocks < retained.max(LEAST_GARBAGE_BLOCKS) {
            return Ok(());
        }
        *garbage = Garbage::default();
        drop(garbage);
        self.tables.settled()?.compact()
    }
}
