//! Reading what was stored: answers to peers, proofs, and exactly-once delivery.

use crate::*;

/// A segment ends at the first block that takes it past this many batches.
const SEGMENT_BATCHES: usize = 1024;

pub trait Archive {
    type Error;

    fn committed(&self, height: Height) -> Result<Option<Committed>, Self::Error>;

    /// A block, committed or not.
    fn block(&self, digest: &BlockDigest) -> Result<Option<Block>, Self::Error>;

    /// A batch, committed or not.
    fn batch(&self, digest: &BatchDigest) -> Result<Option<Batch>, Self::Error>;

    /// `None` for genesis and for heights not yet reached.
    fn commit_proof(&self, mut height: Height) -> Result<Option<CommitProof>, Self::Error> {
        let mut below = Vec::new();
        while let Some(committed) = self.committed(height)?.filter(|_| height > Height(0)) {
            match committed.proof {
                Some(proof) => return Ok(Some(proof.extend_down(below))),
                None => below.push(committed.block.header),
            }
            height = height.next();
        }
        Ok(None)
    }

    /// Blocks from `from` on. A segment ends with its epoch, so its last proof is then the epoch's.
    fn segment(&self, from: Height) -> Result<Option<Vec<Committed>>, Self::Error> {
        let (mut segment, mut batches) = (Vec::new(), 0);
        while let Some(committed) = self.committed(from.plus(segment.len() as u64))? {
            batches += committed.block.batches.len();
            let ends_epoch = committed.block.change.is_some();
            segment.push(committed);
            if ends_epoch || batches >= SEGMENT_BATCHES || segment.len() == MAX_SEGMENT_BLOCKS {
                break;
            }
        }
        let Some(last) = segment.last_mut() else { return Ok(None) };
        last.proof = self.commit_proof(last.block.header.height)?;
        Ok(last.proof.is_some().then_some(segment))
    }

    /// The replies to `request`, each read only when it is taken.
    fn answer(&self, request: Request) -> impl Iterator<Item = Result<Message, Self::Error>> {
        let (batches, other) = match request {
            Request::Batches(digests) => (digests, Ok(None)),
            Request::Block(digest) => (vec![], self.block(&digest).map(|b| b.map(Message::Block))),
            Request::Segment(from) => (vec![], self.segment(from).map(|s| s.map(Message::Segment))),
        };
        let batches = batches.into_iter().map(|d| self.batch(&d).map(|b| b.map(Message::Batch)));
        batches.chain([other]).filter_map(Result::transpose)
    }
}
