//! What replicas say to each other.

use std::sync::Arc;

use suprabft_crypto::{enum_codec, struct_codec};

use super::*;

/// The most digests in one request or reminder.
pub const MAX_DIGESTS: usize = 256;
/// `B` is [`HashedBatch`] once the message is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<B = Batch> {
    Proposal(Proposal),
    Prepare(Prepare),
    Timeout(Timeout),
    Qc(Qc),
    Tc(Tc),
    Status(Status),
    Change(Arc<SignedChange>),
    Batch(B),
    /// The sender's own batches that have long been waiting. Whoever lacks one asks for it.
    Reminder(Vec<BatchDigest>),
    Request(Request),
    Block(Block),
    /// Consecutive blocks of one epoch, the last with its proof.
    Segment(Vec<Committed>),
}
enum_codec!(Message {
    0 => Proposal(proposal),
    1 => Prepare(prepare),
    2 => Timeout(timeout),
    3 => Qc(qc),
    4 => Tc(tc),
    5 => Status(status),
    6 => Change(change),
    7 => Batch(batch),
    8 => Reminder(digests),
    9 => Request(request),
    10 => Block(block),
    11 => Segment(segment),
});

impl Message {
    /// Bulk messages travel on a connection of their own, so that votes never wait behind them.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Batch(_) | Self::Reminder(_) | Self::Block(_) | Self::Segment(_))
    }
}

/// Where a replica stands. It is only a hint: nothing is believed without a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub epoch: Epoch,
    pub round: Round,
    pub lock_round: Round,
    pub height: Height,
    pub clock: Timestamp,
    /// False for an observer, and for a validator that is rejoining.
    pub voting: bool,
}
struct_codec!(Status { epoch, round, lock_round, height, clock, voting });

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Batches(Vec<BatchDigest>),
    Block(BlockDigest),
    /// Committed blocks from this height on.
    Segment(Height),
}
enum_codec!(Request { 0 => Batches(digests), 1 => Block(digest), 2 => Segment(from) });
