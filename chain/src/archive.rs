//! Reading what was stored: blocks, batches, and the proofs that are put together from them.

use crate::{
    Batch, BatchDigest, Block, BlockDigest, CommitProof, Committed, Epoch, EpochProof, Height,
    MAX_SEGMENT_BLOCKS,
};

/// A segment ends at the first block that takes it past this many batches.
const SEGMENT_BATCHES: usize = 1024;

pub trait Archive {
    type Error;

    /// The lowest height that is retained in full; 0 if nothing has been pruned.
    fn earliest(&self) -> Height;

    fn committed(&self, height: Height) -> Result<Option<Committed>, Self::Error>;

    /// A block, committed or not.
    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>, Self::Error>;

    /// A batch, committed or not.
    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>, Self::Error>;

    /// The proof that ends `epoch`, if a change has ended it.
    fn epoch_proof(&self, epoch: Epoch) -> Result<Option<EpochProof>, Self::Error>;

    /// `None` for genesis and for heights not yet reached.
    fn commit_proof(&self, mut height: Height) -> Result<Option<CommitProof>, Self::Error> {
        if height == Height(0) {
            return Ok(None);
        }
        // Of blocks that committed together, only the highest is stored with a proof.
        let mut unproved = Vec::new();
        while let Some(committed) = self.committed(height)? {
            if let Some(proof) = committed.proof {
                return Ok(Some(proof.extend_down(unproved)));
            }
            unproved.push(committed.block.header);
            height = height.next();
        }
        Ok(None)
    }

    /// Blocks from `from` on. A segment ends with its epoch, so its last proof is then the epoch's.
    fn segment(&self, from: Height) -> Result<Option<Vec<Committed>>, Self::Error> {
        if from < self.earliest() {
            return Ok(None);
        }
        let mut segment = Vec::<Committed>::new();
        let mut batches = 0;
        while let Some(committed) = self.committed(from.plus(segment.len() as u64))? {
            // No change marks the end of an epoch that a recovery has ended.
            let epoch = committed.block.header.epoch;
            if segment.first().is_some_and(|first| first.block.header.epoch != epoch) {
                break;
            }
            batches += committed.block.batches.len();
            let ends_epoch = committed.block.change.is_some();
            segment.push(committed);
            if ends_epoch || batches >= SEGMENT_BATCHES || segment.len() == MAX_SEGMENT_BLOCKS {
                break;
            }
        }
        let Some(last) = segment.last_mut() else { return Ok(None) };
        let Some(proof) = self.commit_proof(last.block.header.height)? else { return Ok(None) };
        last.proof = Some(proof);
        Ok(Some(segment))
    }
}
