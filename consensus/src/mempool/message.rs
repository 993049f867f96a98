//! The messages that carry batches, blocks and epoch changes, and what makes each valid.

use std::sync::Arc;

use suprabft_chain::{
    Batch, BatchDigest, Block, Committed, HashedBatch, Height, Invalid, MAX_SEGMENT_BLOCKS,
    SignedChange, Verifier, ensure,
};
use suprabft_crypto::enum_codec;

use crate::request::{MAX_DIGESTS, Request};

/// `B` is [`HashedBatch`] once the message is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<B = Batch> {
    Change(Arc<SignedChange>),
    Batch(B),
    /// The sender's own batches that have long been waiting. Whoever lacks one asks for it.
    Reminder(Vec<BatchDigest>),
    Request(Request),
    Block(Block),
    /// Consecutive blocks of one epoch, the last with its proof.
    Segment(Vec<Committed>),
    /// The sender holds these batches, and asks which of them the receiver does.
    Inquiry(Vec<BatchDigest>),
    Holding(Vec<BatchDigest>),
    /// The sender has pruned the blocks below this height.
    Earliest(Height),
}
enum_codec!(Message {
    6 => Change(change),
    7 => Batch(batch),
    8 => Reminder(digests),
    9 => Request(request),
    10 => Block(block),
    11 => Segment(segment),
    12 => Inquiry(digests),
    13 => Holding(digests),
    14 => Earliest(height),
});

impl<B> Message<B> {
    pub(crate) fn is_bulk(&self) -> bool {
        matches!(self, Self::Batch(_) | Self::Reminder(_) | Self::Block(_) | Self::Segment(_))
    }

    /// Whether it is still valid once the epoch in which it was verified has ended.
    pub(crate) fn outlives_epoch(&self) -> bool {
        !matches!(self, Self::Change(_) | Self::Block(_) | Self::Segment(_))
    }
}

impl Message {
    pub fn verify(self, verifier: &Verifier) -> Result<Message<HashedBatch>, Invalid> {
        match self {
            Self::Change(change) => {
                ensure(!verifier.epoch().is_past(), Invalid::Epoch)?;
                verifier.change(&change)?;
                Ok(Message::Change(change))
            }
            Self::Batch(batch) => Ok(Message::Batch(verifier.batch(batch)?)),
            Self::Reminder(digests) => Ok(Message::Reminder(limited(digests)?)),
            Self::Inquiry(digests) => Ok(Message::Inquiry(limited(digests)?)),
            Self::Holding(digests) => Ok(Message::Holding(limited(digests)?)),
            Self::Earliest(height) => Ok(Message::Earliest(height)),
            Self::Request(Request::Batches(digests)) => {
                Ok(Message::Request(Request::Batches(limited(digests)?)))
            }
            Self::Request(request) => Ok(Message::Request(request)),
            Self::Block(block) => {
                verifier.block(&block)?;
                Ok(Message::Block(block))
            }
            Self::Segment(segment) => {
                verify_segment(&segment, verifier)?;
                Ok(Message::Segment(segment))
            }
        }
    }
}

fn limited(digests: Vec<BatchDigest>) -> Result<Vec<BatchDigest>, Invalid> {
    ensure(digests.len() <= MAX_DIGESTS, Invalid::Contents)?;
    Ok(digests)
}

fn verify_segment(segment: &[Committed], verifier: &Verifier) -> Result<(), Invalid> {
    ensure(segment.len() <= MAX_SEGMENT_BLOCKS, Invalid::Contents)?;
    for [parent, child] in segment.array_windows() {
        ensure(child.block.header.is_child_of(&parent.block.header), Invalid::BrokenRun)?;
    }
    ensure(segment.last().is_some_and(|last| last.proof.is_some()), Invalid::BrokenRun)?;
    for committed in segment {
        committed.verify(verifier)?;
    }
    Ok(())
}
