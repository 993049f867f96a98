//! The mountain range of result headers, as it is stored.
//!
//! Each header is kept with the subtrees that it completes. Of the pruned ones, only the peaks are.

use suprabft_chain::{Height, Peaks, ResultHeader};
use suprabft_crypto::{Hash, struct_codec};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredHeader {
    pub header: ResultHeader,
    /// From level 1 up.
    completed: Vec<Hash>,
}
struct_codec!(StoredHeader { header, completed });

impl StoredHeader {
    /// Appends `header` to `history`.
    pub fn append(header: ResultHeader, history: &mut Peaks) -> Self {
        Self { completed: history.push(header.leaf_hash()), header }
    }

    /// The root of the subtree of `2^level` leaves that ends with this one.
    pub(super) fn node(&self, level: u32) -> Option<Hash> {
        match level.checked_sub(1) {
            None => Some(self.header.leaf_hash()),
            Some(at) => self.completed.get(at as usize).copied(),
        }
    }
}

/// The height of the chain's first block that has a result, by any later `header`.
pub(super) fn first_height(header: &ResultHeader) -> Height {
    header.height.minus(header.history.leaves)
}
