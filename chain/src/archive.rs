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

/// Which of a block's transactions it delivers: all, less any whose id was delivered before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// The repeats, by position among all the block's transactions, ascending.
    pub skipped: Vec<u32>,
}
suprabft_crypto::struct_codec!(Delivery { skipped });

impl Delivery {
    /// `claim(id, index)` must record that `id` is delivered at `index` and return true, unless it
    /// was delivered before.
    pub fn decide<'a>(
        ids: impl IntoIterator<Item = &'a TxId>,
        mut claim: impl FnMut(&TxId, u32) -> bool,
    ) -> Self {
        let mut skipped = Vec::new();
        for (position, id) in (0..).zip(ids) {
            if !claim(id, position - skipped.len() as u32) {
                skipped.push(position);
            }
        }
        Self { skipped }
    }

    /// The index among the delivered of the transaction at `position`; `None` for a repeat.
    pub fn index_at(&self, position: u32) -> Option<u32> {
        self.skipped.binary_search(&position).err().map(|before| position - before as u32)
    }

    /// The inverse of [`Self::index_at`].
    pub fn position_of(&self, index: u32) -> u32 {
        // Bisects for the number of repeats that come before it.
        let (mut low, mut high) = (0, self.skipped.len() as u32);
        while low < high {
            let middle = low.midpoint(high);
            if self.skipped[middle as usize] - middle <= index {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        index + low
    }
}
