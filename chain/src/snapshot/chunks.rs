//! Cutting a row of items into chunks, at the same places on every replica.

use bytes::Bytes;
use suprabft_crypto::codec::Codec;

/// A chunk ends with the item that takes it to this size.
const CHUNK_BYTES: usize = 1 << 20;
pub const MAX_ITEM_BYTES: usize = 4 << 20;

/// A chunk is its items as byte strings, end to end.
#[derive(Default)]
pub struct Chunker {
    open: Vec<u8>,
}

impl Chunker {
    /// Returns the chunk that `item` completes, if it does.
    pub fn push(&mut self, item: &Bytes) -> Option<Vec<u8>> {
        item.put(&mut self.open);
        if self.open.len() < CHUNK_BYTES {
            return None;
        }
        Some(std::mem::take(&mut self.open))
    }

    /// The last chunk, unless it would be empty.
    pub fn finish(self) -> Option<Vec<u8>> {
        if self.open.is_empty() { None } else { Some(self.open) }
    }
}

/// For a chunk that matches its digest in a manifest.
pub fn items_in(mut chunk: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || Codec::take(&mut chunk).ok())
}
