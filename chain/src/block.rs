//! Blocks and their headers.

use std::{
    fmt, hash,
    ops::Deref,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use suprabft_crypto::{
    codec::{Codec, DecodeError},
    enum_codec, sha256, struct_codec, tagged,
};

use crate::{
    BatchDigest, BlockDigest, ChangeDigest, Epoch, Height, PayloadDigest, Round, SignedChange,
    Timestamp, ValidatorIndex,
};

/// A header's version says by which rules its block is executed. Every new block has this one.
pub const BLOCK_VERSION: u16 = 2;
/// That of block 0, whose digest must not change, and of blocks that earlier releases have made.
pub const FIRST_BLOCK_VERSION: u16 = 1;

/// Where a block stands in the closing of its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EpochMark {
    Open,
    /// The block ends its epoch with this change.
    Last(ChangeDigest),
    /// An empty descendant of a last block. It serves to commit that one and is never delivered.
    AfterLast,
}
enum_codec!(EpochMark { 0 => Open, 1 => Last(change), 2 => AfterLast });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderFields {
    pub version: u16,
    pub epoch: Epoch,
    pub round: Round,
    pub height: Height,
    pub parent: BlockDigest,
    pub proposer: ValidatorIndex,
    pub time: Timestamp,
    pub payload: PayloadDigest,
    pub mark: EpochMark,
}
struct_codec!(HeaderFields {
    version,
    epoch,
    round,
    height,
    parent,
    proposer,
    time,
    payload,
    mark
});

/// A header with its digest, hashed once and cheap to clone.
#[derive(Clone)]
pub struct Header(Arc<Hashed>);

struct Hashed {
    digest: BlockDigest,
    fields: HeaderFields,
}

impl Header {
    pub fn new(fields: HeaderFields) -> Self {
        let digest = BlockDigest(sha256(&tagged("header", &fields)));
        Self(Arc::new(Hashed { digest, fields }))
    }

    pub fn digest(&self) -> BlockDigest {
        self.0.digest
    }

    /// The block's round as `epoch` sees it: 0 for its root, which the epoch before proposed.
    pub fn round_in(&self, epoch: Epoch) -> Round {
        if self.epoch == epoch { self.round } else { Round(0) }
    }

    /// Whether this block's children in `epoch` must be marked after-last.
    pub fn closes(&self, epoch: Epoch) -> bool {
        self.epoch == epoch && self.mark != EpochMark::Open
    }

    pub fn lists_batches(&self) -> bool {
        static NO_BATCHES: LazyLock<PayloadDigest> = LazyLock::new(|| PayloadDigest::of(&[]));
        self.payload != *NO_BATCHES
    }

    pub fn is_child_of(&self, parent: &Header) -> bool {
        self.parent == parent.digest()
            && self.height == parent.height.next()
            && self.round > parent.round_in(self.epoch)
            && self.time > parent.time
            && (self.mark == EpochMark::AfterLast) == parent.closes(self.epoch)
    }

    /// Whether validators certify what executing the block does. For version 1, they did not.
    pub fn has_result(&self) -> bool {
        self.version > FIRST_BLOCK_VERSION
    }
}

impl Deref for Header {
    type Target = HeaderFields;

    fn deref(&self) -> &HeaderFields {
        &self.0.fields
    }
}

impl PartialEq for Header {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Eq for Header {}

impl hash::Hash for Header {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        self.digest().hash(state);
    }
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.4}(round {}, height {})", self.digest(), self.round, self.height)
    }
}

impl Codec for Header {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.fields.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        HeaderFields::take(input).map(Self::new)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub header: Header,
    pub batches: Vec<BatchDigest>,
    /// Present exactly when the header is marked last.
    pub change: Option<Arc<SignedChange>>,
}
struct_codec!(Block { header, batches, change });

impl Block {
    pub fn digest(&self) -> BlockDigest {
        self.header.digest()
    }

    /// Whether nobody waits for this block to commit.
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty() && self.header.mark == EpochMark::Open
    }
}
