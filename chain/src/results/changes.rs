//! A block's list of changes. It is sorted by key, so a prefix's changes are one stretch of it, and the
//! item on each side of that stretch shows that none is left out.

use std::ops::Range;

use bytes::Bytes;
use suprabft_crypto::{Hash, sha256, struct_codec};

use super::list::{Excerpt, MerkleList};
use crate::{Invalid, ensure};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeLeaf {
    pub key: Bytes,
    /// Its place in the order in which the block made its changes. It sorts those of one key.
    pub number: u32,
    pub revision: u64,
    /// The SHA-256 of the new value; `None` if the key has gone.
    pub value: Option<Hash>,
    pub has_expired: bool,
}
struct_codec!(ChangeLeaf { key, number, revision, value, has_expired });

impl ChangeLeaf {
    pub fn list(mut leaves: Vec<Self>) -> MerkleList<Self> {
        leaves.sort_unstable_by(|a, b| (&a.key, a.number).cmp(&(&b.key, b.number)));
        MerkleList::new(leaves)
    }

    fn is_after(&self, prefix: &[u8]) -> bool {
        self.key[..] > *prefix && !self.key.starts_with(prefix)
    }
}

impl MerkleList<ChangeLeaf> {
    /// The positions of the keys that begin with `prefix`, and of their neighbour on each side.
    pub fn around(&self, prefix: &[u8]) -> Range<u32> {
        let first = self.items().partition_point(|leaf| leaf.key[..] < *prefix);
        let end = self.items().partition_point(|leaf| !leaf.is_after(prefix));
        first.saturating_sub(1) as u32..self.items().len().min(end + 1) as u32
    }
}

/// Consecutive positions of [`MerkleList::around`]. A block with many changes needs several parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangesPart {
    pub leaves: Excerpt<ChangeLeaf>,
    /// One for each leaf that has the prefix and a value.
    pub values: Vec<Bytes>,
}
struct_codec!(ChangesPart { leaves, values });

impl ChangesPart {
    /// `start` is what this returned for the part before, or `None` for a block's first part.
    /// Returns the position at which a further part must start, unless this one is the last.
    pub fn verify(
        &self,
        root: &Hash,
        prefix: &[u8],
        start: Option<u32>,
    ) -> Result<Option<u32>, Invalid> {
        self.leaves.verify(root)?;
        let Excerpt { items, path } = &self.leaves;
        let wanted = items.iter().filter(|leaf| leaf.key.starts_with(prefix));
        let hashes = wanted.filter_map(|leaf| leaf.value);
        ensure(hashes.eq(self.values.iter().map(|value| sha256(value))), Invalid::Excerpt)?;

        let (Some(first), Some(last)) = (path.positions.first(), path.positions.last()) else {
            return Ok(None);
        };
        let is_consecutive = (last - first) as usize == items.len() - 1;
        let starts_well = match start {
            Some(start) => *first == start,
            None => *first == 0 || items[0].key[..] < *prefix,
        };
        ensure(is_consecutive && starts_well, Invalid::Incomplete)?;
        let is_last = last + 1 == path.width || items[items.len() - 1].is_after(prefix);
        Ok((!is_last).then_some(last + 1))
    }

    /// The leaves that have the prefix, each with its value.
    pub fn into_changes(self, prefix: &[u8]) -> impl Iterator<Item = (ChangeLeaf, Option<Bytes>)> {
        let mut values = self.values.into_iter();
        let wanted = self.leaves.items.into_iter().filter(|leaf| leaf.key.starts_with(prefix));
        wanted.map(move |leaf| {
            let value = leaf.value.and_then(|_| values.next());
            (leaf, value)
        })
    }
}
