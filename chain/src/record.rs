//! What a replica writes to its disk, and what it finds there when it starts.

use std::collections::BTreeSet;

use suprabft_crypto::{codec::Codec, enum_codec, struct_codec};

use crate::{
    BatchDigest, BatchHeader, Block, BlockDigest, Certificate, Committed, EpochInfo, EpochProof,
    Evidence, Genesis, HashedBatch, Header, Height, Invalid, Verifier,
};

/// What an engine must remember so as never to contradict itself. Storage does not look inside.
pub trait EngineState: Codec {
    /// The state of a replica that has signed nothing in `epoch`.
    fn new(epoch: &EpochInfo) -> Self;

    /// For the latest blocks that may have committed elsewhere.
    fn certificates(&self) -> Vec<Certificate>;

    /// A block that may have committed elsewhere, although the replica has no certificate for it.
    fn uncertified(&self) -> Option<&Header>;

    /// Checks the certificates that the state rests on.
    fn verify(&self, verifier: &Verifier) -> Result<(), Invalid>;
}

/// How an uncommitted batch came to a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Some block lists it.
    Fetched,
    /// It came from its author, and so is the replica's to propose.
    Offered,
}
enum_codec!(Origin { 0 => Fetched, 1 => Offered });

/// An uncommitted batch, without its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldBatch {
    pub header: BatchHeader,
    pub origin: Origin,
}
struct_codec!(HeldBatch { header, origin });

#[derive(Clone, Debug)]
pub enum Record {
    /// An uncommitted block that the replica has signed for.
    Block(Block),
    DropBlock(BlockDigest),
    /// An uncommitted batch.
    Batch(HashedBatch, Origin),
    /// A batch that is on disk counts as uncommitted again, so that it is not pruned.
    KeepBatch(HeldBatch),
    /// Must leave the batch's bytes if some block that is retained has it.
    DropBatch(BatchDigest),
    /// The next block of the chain. It and its batches are no longer uncommitted.
    Commit(Committed),
    /// Replaces any evidence of the same act by the same offender.
    Evidence(Evidence),
    /// Only the blocks from this height on are retained, with their batches. The one below it stays
    /// without its batches, as their parent.
    PruneHeight(Height),
    /// For an epoch whose blocks a snapshot has skipped.
    EpochEnd(EpochProof),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The write returns only once it, and all that was written before, would survive a power cut.
    Synced,
    Buffered,
}

/// Where records go, and with them the state `S` of an engine.
pub trait Disk<S> {
    type Error;

    /// Writes all of `records` and `state`, or nothing.
    fn write(
        &mut self,
        records: &[Record],
        state: Option<&S>,
        durability: Durability,
    ) -> Result<(), Self::Error>;
}

/// What a replica starts from: the sum of all that was written to its [`Disk`].
#[derive(Clone, Debug)]
pub struct Saved<S> {
    pub epoch: EpochInfo,
    /// The last committed block.
    pub tip: Header,
    pub voting: S,
    pub blocks: Vec<Block>,
    pub batches: Vec<HeldBatch>,
}

impl<S: EngineState> Saved<S> {
    /// Adds the committed batches that its blocks list again. A start forgets what has committed,
    /// and a replica that is a quorum by itself may have no peer to fetch them from.
    pub fn with_relisted<E>(
        mut self,
        header_of: impl Fn(&BatchDigest) -> Result<Option<BatchHeader>, E>,
    ) -> Result<Self, E> {
        let mut seen = BTreeSet::from_iter(self.batches.iter().map(|held| held.header.digest()));
        for digest in self.blocks.iter().flat_map(|block| &block.batches) {
            if seen.insert(*digest)
                && let Some(header) = header_of(digest)?
            {
                self.batches.push(HeldBatch { header, origin: Origin::Fetched });
            }
        }
        Ok(self)
    }

    pub fn fresh(genesis: &Genesis) -> Self {
        let epoch = genesis.epoch_at(Height(0));
        Self {
            tip: epoch.root.clone(),
            voting: S::new(&epoch),
            blocks: Vec::new(),
            batches: Vec::new(),
            epoch,
        }
    }
}
