//! The Merkle mountain range of all result headers.
//!
//! It is the tree of RFC 6962, grown a leaf at a time. The complete subtrees that are in no larger one
//! are its peaks, and they are all that is needed to append a leaf. So a replica can prune the rest, or
//! start from a snapshot.

use suprabft_crypto::{Hash, merkle::node_hash, sha256, struct_codec};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HistoryRoot {
    pub leaves: u64,
    pub hash: Hash,
}
struct_codec!(HistoryRoot { leaves, hash });

impl HistoryRoot {
    /// Whether the audit path `siblings` leads here from the leaf with this `number` and `hash`.
    pub(super) fn includes(&self, mut number: u64, mut hash: Hash, siblings: &[Hash]) -> bool {
        if number >= self.leaves {
            return false;
        }
        let mut siblings = siblings.iter();
        let mut width = self.leaves;
        while width > 1 {
            if number ^ 1 < width {
                let Some(sibling) = siblings.next() else { return false };
                let is_left = number.is_multiple_of(2);
                hash = if is_left { node_hash(&hash, sibling) } else { node_hash(sibling, &hash) };
            }
            (number, width) = (number / 2, width.div_ceil(2));
        }
        siblings.next().is_none() && hash == self.hash
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peaks {
    leaves: u64,
    /// One for each bit that is set in `leaves`, the highest first.
    hashes: Vec<Hash>,
}
struct_codec!(Peaks { leaves, hashes });

impl Peaks {
    /// Those of the first `leaves`. `node(level, last)` is the root of the complete subtree of
    /// `2^level` leaves that ends with the leaf numbered `last`.
    pub fn gather<E>(leaves: u64, node: impl Fn(u32, u64) -> Result<Hash, E>) -> Result<Self, E> {
        let mut hashes = Vec::new();
        for level in (0..u64::BITS).rev().filter(|level| leaves >> level & 1 == 1) {
            hashes.push(node(level, (leaves >> level << level) - 1)?);
        }
        Ok(Self { leaves, hashes })
    }

    /// Appends a leaf. Returns the roots of the subtrees that it completes, from level 1 up.
    pub fn push(&mut self, mut hash: Hash) -> Vec<Hash> {
        let mut completed = Vec::new();
        for _ in 0..self.leaves.trailing_ones() {
            hash = node_hash(&self.hashes.pop().unwrap_or_default(), &hash);
            completed.push(hash);
        }
        self.hashes.push(hash);
        self.leaves += 1;
        completed
    }

    pub fn root(&self) -> HistoryRoot {
        let joined =
            self.hashes.iter().copied().rev().reduce(|right, left| node_hash(&left, &right));
        HistoryRoot { leaves: self.leaves, hash: joined.unwrap_or_else(|| sha256(&[])) }
    }

    /// The subtree that [`Self::gather`] would ask for so, if it is a peak.
    pub fn node(&self, level: u32, last: u64) -> Option<Hash> {
        let above = self.leaves >> level;
        let is_peak = above % 2 == 1 && (above << level) - 1 == last;
        self.hashes.get((above / 2).count_ones() as usize).copied().filter(|_| is_peak)
    }
}

/// The audit path of the leaf `number` among the first `leaves`. `node` is as for [`Peaks::gather`].
/// Of the leaves before any `n <= number`, it is asked only for peaks of the first `n`.
pub fn history_path<E>(
    number: u64,
    leaves: u64,
    node: impl Fn(u32, u64) -> Result<Hash, E>,
) -> Result<Vec<Hash>, E> {
    let mut siblings = Vec::new();
    for level in 0..leaves.next_power_of_two().ilog2() {
        let first = (number >> level ^ 1) << level;
        if first < leaves {
            let count = (leaves - first).min(1 << level);
            siblings
                .push(Peaks::gather(count, |level, last| node(level, first + last))?.root().hash);
        }
    }
    Ok(siblings)
}
