//! The Merkle tree of RFC 6962 over 32-byte leaves, and paths for any set of its leaves.

use crate::{Hash, sha256, struct_codec};

fn leaf_hash(leaf: &Hash) -> Hash {
    let mut input = [0; 33];
    input[1..].copy_from_slice(leaf);
    sha256(&input)
}

fn node_hash(left: &Hash, right: &Hash) -> Hash {
    let mut input = [1; 65];
    input[1..33].copy_from_slice(left);
    input[33..].copy_from_slice(right);
    sha256(&input)
}

/// A node without a sibling moves up unchanged, which gives the RFC's shape.
fn parents(level: &[Hash]) -> Vec<Hash> {
    let parent = |family: &[Hash]| match family {
        [left, right] => node_hash(left, right),
        only => only[0],
    };
    level.chunks(2).map(parent).collect()
}

pub fn root(leaves: impl IntoIterator<Item = Hash>) -> Hash {
    Tree::new(leaves).root()
}

/// Every level of a tree, from which paths come without more hashing.
pub struct Tree {
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    pub fn new(leaves: impl IntoIterator<Item = Hash>) -> Self {
        let mut levels = vec![leaves.into_iter().map(|leaf| leaf_hash(&leaf)).collect::<Vec<_>>()];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(parents(level));
        }
        Self { levels }
    }

    pub fn root(&self) -> Hash {
        let top = self.levels.last().expect("a tree has a level of leaves");
        top.first().copied().unwrap_or_else(|| sha256(&[]))
    }

    /// The path for the leaves at `positions`, which must ascend and lie in the tree.
    pub fn path(&self, positions: Vec<u32>) -> Path {
        let mut siblings = Vec::new();
        let mut known = positions.clone();
        for level in &self.levels {
            for family in known.chunk_by(|a, b| a / 2 == b / 2) {
                if let [only] = family
                    && let Some(sibling) = level.get((only ^ 1) as usize)
                {
                    siblings.push(*sibling);
                }
            }
            for position in &mut known {
                *position /= 2;
            }
            known.dedup();
        }
        Path { width: self.levels[0].len() as u32, positions, siblings }
    }
}

/// What leads from some leaves to the root. For one leaf, `siblings` is the RFC's audit path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    /// The number of leaves in the tree. The root does not fix it, so callers commit to it too.
    pub width: u32,
    pub positions: Vec<u32>,
    /// From the bottom level up, and left to right in each.
    pub siblings: Vec<Hash>,
}
struct_codec!(Path { width, positions, siblings });

impl Path {
    /// The path of all leaves, which needs no tree.
    pub fn whole(width: u32) -> Self {
        Self { width, positions: (0..width).collect(), siblings: Vec::new() }
    }

    /// The root that `leaves` lead to, one for each position; `None` if the path is malformed.
    pub fn root(&self, leaves: impl ExactSizeIterator<Item = Hash>) -> Option<Hash> {
        let in_order = self.positions.is_sorted_by(|a, b| a < b);
        let in_tree = self.positions.last().is_some_and(|last| *last < self.width);
        if !in_order || !in_tree || leaves.len() != self.positions.len() {
            return None;
        }
        let mut siblings = self.siblings.iter();
        let mut known: Vec<_> =
            self.positions.iter().copied().zip(leaves.map(|leaf| leaf_hash(&leaf))).collect();
        let mut width = self.width;
        while width > 1 {
            let parent = |family: &[(u32, Hash)]| {
                let (position, hash) = family[0];
                let parent = match family.get(1) {
                    Some((_, right)) => node_hash(&hash, right),
                    None if position % 2 == 1 => node_hash(siblings.next()?, &hash),
                    None if position + 1 < width => node_hash(&hash, siblings.next()?),
                    None => hash,
                };
                Some((position / 2, parent))
            };
            known = known.chunk_by(|a, b| a.0 / 2 == b.0 / 2).map(parent).collect::<Option<_>>()?;
            width = width.div_ceil(2);
        }
        let (_, root) = known[0];
        if siblings.next().is_none() { Some(root) } else { None }
    }
}
