//! A list with a Merkle root, and proofs of some of its items.

use suprabft_crypto::{
    Hash,
    codec::{Codec, DecodeError},
    merkle::{Path, Tree},
    reexport::Bytes,
    sha256, tagged,
};

use crate::{Invalid, ensure};

/// It covers the length, which the tree's own root does not fix.
fn list_root(length: u32, tree_root: Hash) -> Hash {
    sha256(&tagged("list", &(length, tree_root)))
}

/// Gives `read` the encoding of each item. They share one buffer, since a block has many small ones.
fn with_encodings<T: Codec, R>(items: &[T], read: impl FnOnce(Vec<&[u8]>) -> R) -> R {
    let mut buffer = Vec::new();
    let mut ranges = Vec::with_capacity(items.len());
    for item in items {
        let start = buffer.len();
        item.put(&mut buffer);
        ranges.push(start..buffer.len());
    }
    read(ranges.into_iter().map(|range| &buffer[range]).collect())
}

pub struct MerkleList<T> {
    items: Vec<T>,
    tree: Tree,
}

impl<T: Codec + Clone> MerkleList<T> {
    pub fn new(items: Vec<T>) -> Self {
        Self { tree: with_encodings(&items, |leaves| Tree::new(leaves)), items }
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }

    pub fn root(&self) -> Hash {
        list_root(self.items.len() as u32, self.tree.root())
    }

    /// `positions` must ascend and lie in the list. Only an empty list has an excerpt without any.
    pub fn excerpt(&self, positions: Vec<u32>) -> Excerpt<T> {
        let items = positions.iter().map(|at| self.items[*at as usize].clone()).collect();
        Excerpt { items, path: self.tree.path(positions) }
    }
}

/// Some items of a [`MerkleList`], one for each position of the path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt<T> {
    pub items: Vec<T>,
    pub path: Path,
}

impl<T: Codec> Excerpt<T> {
    /// The root of the list that it claims to be from.
    pub fn root(&self) -> Result<Hash, Invalid> {
        let tree_root = if self.path == Path::whole(0) && self.items.is_empty() {
            Some(sha256(&[]))
        } else {
            with_encodings(&self.items, |leaves| self.path.root(leaves.into_iter()))
        };
        Ok(list_root(self.path.width, tree_root.ok_or(Invalid::Excerpt)?))
    }

    pub fn verify(&self, root: &Hash) -> Result<(), Invalid> {
        ensure(self.root()? == *root, Invalid::Excerpt)
    }
}

impl<T: Codec> Codec for Excerpt<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.items.put(out);
        self.path.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        Ok(Self { items: Codec::take(input)?, path: Codec::take(input)? })
    }
}
