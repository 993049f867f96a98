//! What one replica may ask of another.

use suprabft_chain::{BatchDigest, BlockDigest, Height};
use suprabft_crypto::enum_codec;

/// The most digests in one request, reminder or inquiry.
pub const MAX_DIGESTS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Batches(Vec<BatchDigest>),
    Block(BlockDigest),
    /// Committed blocks from this height on.
    Segment(Height),
}
enum_codec!(Request { 0 => Batches(digests), 1 => Block(digest), 2 => Segment(from) });
