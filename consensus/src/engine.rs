//! The seam between an engine, which decides what commits, and the mempool, which gets hold of it.
//!
//! Neither names the other. An engine sees the mempool as [`Blocks`], and so never a batch's bytes,
//! a fetch or a peer's height. The mempool sees an engine as [`Needs`], and so never a vote.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{
    BatchDigest, Block, BlockDigest, CommitProof, EngineState, EpochInfo, Header, Height, Record,
    Round, SignedChange, ValidatorIndex,
};
use suprabft_crypto::PublicKey;

use crate::{output::Output, status::EngineStatus, suspect::Suspect, timing::Now};

/// The rules by which a committee agrees on one chain.
///
/// The `on_` methods tell it what has happened. Each turn then calls [`decisions`](Self::decisions),
/// [`vote`](Self::vote) and [`end_turn`](Self::end_turn), in that order, and saves its state.
pub trait Engine: Needs {
    type Message;
    type State: EngineState;

    /// After a start: signs again what the state says was signed for the present round.
    fn resume(&mut self, blocks: &impl Blocks) -> Output<Self::Message>;

    /// The message is verified, and of the present epoch.
    fn on_message(
        &mut self,
        from: PublicKey,
        message: Self::Message,
        now: Now,
    ) -> Output<Self::Message>;

    /// A vote of its own is synced, and counts from now on. It may be of an earlier epoch.
    fn on_synced(&mut self, vote: Self::Message, now: Now) -> Output<Self::Message>;

    /// The mempool has fetched committed blocks under this proof.
    fn on_proof(&mut self, proof: &CommitProof, now: Now) -> Output<Self::Message>;

    /// All that was sent to `peer` so far may have been lost.
    fn on_reconnected(&mut self, peer: PublicKey) -> Output<Self::Message>;

    /// A peer in the same epoch says how far it has got.
    fn on_progress(
        &mut self,
        peer: PublicKey,
        theirs: EngineStatus,
        now: Now,
    ) -> Output<Self::Message>;

    /// The chain has grown to `tip`.
    fn on_commit(&mut self, tip: &Header);

    fn on_epoch(&mut self, epoch: Arc<EpochInfo>, now: Now) -> Output<Self::Message>;

    /// While it is paused it follows the chain and signs nothing. Unlike rejoining, that is not saved,
    /// and the peers are not told.
    fn set_paused(&mut self, is_paused: bool, now: Now) -> Output<Self::Message>;

    /// The key has signed more than the state records, so it must sign nothing until it has rejoined.
    fn on_state_lost(&mut self);

    /// A batch that was made after the loss of the state has committed, so the key may sign again.
    fn on_rejoined(&mut self);

    /// The proofs of blocks above the tip that have committed.
    fn decisions(&self, blocks: &impl Blocks) -> Vec<CommitProof>;

    /// Signs whatever its rules now call for.
    fn vote(&mut self, blocks: &mut impl Blocks, now: Now) -> Output<Self::Message>;

    /// Repeats what may have been lost, and records the evidence that it has found.
    fn end_turn(&mut self, now: Now) -> Output<Self::Message>;

    /// When it next needs a turn, if nothing happens first.
    fn deadline(&self, blocks: &impl Blocks, now: Now) -> Duration;

    fn state(&self) -> Self::State;

    fn progress(&self) -> EngineStatus;

    /// Whether anyone was waiting for the chain to grow, as of the last turn.
    fn has_work(&self) -> bool;

    /// The leaders that it treats as slow.
    fn suspects(&self) -> Vec<Suspect>;
}

/// Which blocks an engine needs, and what it knows of who has them.
pub trait Needs {
    /// The highest block that it would extend. That and its ancestors may have to commit.
    fn head(&self) -> &Header;

    /// The blocks that it would vote for, now or in its next step, once they are here in full.
    fn votable(&self) -> impl Iterator<Item = &Block>;

    /// All the blocks that it holds in proposals, the latest first.
    fn proposed(&self) -> impl Iterator<Item = &Block>;

    /// Those whose votes show that they have the block, if it knows of any.
    fn signers_of(&self, block: BlockDigest) -> Option<Vec<ValidatorIndex>>;

    /// How long a block usually takes to get its votes, once that is known.
    fn usual_round(&self) -> Option<Duration>;
}

/// What an engine may ask of the mempool.
pub trait Blocks {
    /// An uncommitted block.
    fn get(&self, place: BlockId) -> Option<&Block>;

    fn availability(&self, block: &Block) -> Availability;

    /// Holds on to a block that the replica signs for. The record, if there is one, must be synced
    /// with the vote, so that the block can be served after a crash.
    #[must_use]
    fn keep(&mut self, block: &Block) -> Option<Record>;

    /// Whether anything waits to be ordered, or to commit in `top` or below it.
    fn has_work(&self, top: &Header) -> bool;

    /// What a child of `parent` should hold.
    fn payload(&self, parent: &Header, round: Round) -> Payload;

    /// The highest block known to have committed anywhere.
    fn proved_height(&self) -> Height;

    /// From when it is no use waiting for `validator` to sign.
    fn absent_from(&self, validator: &PublicKey) -> Duration;

    /// How far its clock was behind ours when it last said, if it has. Zero if it was ahead.
    fn clock_lag(&self, validator: &PublicKey) -> Option<Duration>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Availability {
    /// All of the block's batches are here, and within the limits.
    Whole,
    /// It is whole, but would leave too many of its leader's transactions to be delivered. It gets
    /// a vote only if the chain cannot go on otherwise.
    Heavy,
    /// Some have yet to arrive.
    Partial,
    /// It is too large, or there is no room for it. It gets no vote.
    Refused,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Payload {
    pub batches: Vec<BatchDigest>,
    /// It makes the block the last of its epoch.
    pub change: Option<Arc<SignedChange>>,
}

/// Names a block that may not be here. Places sort by height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockId {
    pub height: Height,
    pub digest: BlockDigest,
}

impl BlockId {
    pub fn of(header: &Header) -> Self {
        Self { height: header.height, digest: header.digest() }
    }

    pub fn of_parent(header: &Header) -> Self {
        Self { height: header.height.minus(1), digest: header.parent }
    }
}
