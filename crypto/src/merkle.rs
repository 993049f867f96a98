//! The Merkle tree of RFC 6962, and paths for any set of its leaves.

use crate::{Hash, sha256, sha256_each, struct_codec};

const LEAF: &[u8] = &[0];
const NODE: &[u8] = &[1];

pub fn leaf_hash(leaf: &[u8]) -> Hash {
    sha256(&[LEAF, leaf].concat())
}

pub fn node_hash(left: &Hash, right: &Hash) -> Hash {
    sha256(&[NODE, left, right].concat())
}

fn leaf_hashes(leaves: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Hash> {
    let leaves = Vec::from_iter(leaves);
    sha256_each(LEAF, &Vec::from_iter(leaves.iter().map(AsRef::as_ref)))
}

/// A last node without a sibling moves up unchanged, which gives the RFC's shape.
fn parents(level: &[Hash]) -> Vec<Hash> {
    let (pairs, last) = level.as_chunks::<2>();
    let pairs = Vec::from_iter(pairs.iter().map(|pair| pair.as_flattened()));
    let mut parents = sha256_each(NODE, &pairs);
    parents.extend(last);
    parents
}

pub fn root(leaves: impl IntoIterator<Item = Hash>) -> Hash {
    Tree::new(leaves).root()
}

/// Every level of a tree, from which paths come without more hashing.
pub struct Tree {
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    pub fn new(leaves: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut levels = vec![leaf_hashes(leaves)];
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
            move_up(&mut known);
        }
        Path { width: self.levels[0].len() as u32, positions, siblings }
    }
}

/// Turns ascending `positions` into those of their parents.
fn move_up(positions: &mut Vec<u32>) {
    for position in positions.iter_mut() {
        *position /= 2;
    }
    positions.dedup();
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
    pub fn root(&self, leaves: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) -> Option<Hash> {
        let in_order = self.positions.is_sorted_by(|a, b| a < b);
        let in_tree = self.positions.last().is_some_and(|last| *last < self.width);
        if !in_order || !in_tree || leaves.len() != self.positions.len() {
            return None;
        }
        let mut siblings = self.siblings.iter();
        let mut positions = self.positions.clone();
        let mut hashes = leaf_hashes(leaves);
        let mut width = self.width;
        while width > 1 {
            // The known nodes of this level, each beside its sibling.
            let mut families = Vec::with_capacity(hashes.len() + 2);
            let mut known = hashes.iter();
            for family in positions.chunk_by(|a, b| a / 2 == b / 2) {
                let first = *known.next()?;
                match *family {
                    [_, _] => families.extend([first, *known.next()?]),
                    [only] if only % 2 == 1 => families.extend([*siblings.next()?, first]),
                    [only] if only + 1 < width => families.extend([first, *siblings.next()?]),
                    _ => families.push(first),
                }
            }
            hashes = parents(&families);
            move_up(&mut positions);
            width = width.div_ceil(2);
        }
        if siblings.next().is_none() { Some(hashes[0]) } else { None }
    }
}
