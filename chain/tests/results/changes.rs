//! Excerpts of a block's changes against a plain filter.

use bytes::Bytes;
use proptest::{collection::vec, option, prelude::*, sample::select};
use suprabft_chain::{ChangeLeaf, ChangesPart, MerkleList};
use suprabft_crypto::sha256;

use crate::seeded;

/// A key, and its new value if it has one.
type Change = (Vec<u8>, Option<u8>);

/// Few distinct bytes, so that keys repeat and are prefixes of each other. They include both extremes.
fn key(longest: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(select(vec![0, 1, 255]), 0..=longest)
}

fn changes(most: usize) -> impl Strategy<Value = Vec<Change>> {
    vec((key(3), option::of(any::<u8>())), 0..=most)
}

struct Watch {
    changes: Vec<Change>,
    prefix: Vec<u8>,
    list: MerkleList<ChangeLeaf>,
}

impl Watch {
    fn new(changes: Vec<Change>, prefix: Vec<u8>) -> Self {
        let leaves = (0..).zip(&changes).map(|(number, (key, value))| ChangeLeaf {
            key: key.clone().into(),
            number,
            revision: number.into(),
            value: value.map(|value| sha256(&[value])),
            has_expired: false,
        });
        Self { list: ChangeLeaf::list(leaves.collect()), changes, prefix }
    }

    fn filtered(&self) -> Vec<Change> {
        self.changes.iter().filter(|(key, _)| key.starts_with(&self.prefix)).cloned().collect()
    }

    fn part(&self, positions: &[u32]) -> ChangesPart {
        let leaves = self.list.excerpt(positions.to_vec());
        let wanted = leaves.items.iter().filter(|leaf| leaf.key.starts_with(&self.prefix));
        let values = wanted.filter_map(|leaf| self.changes[leaf.number as usize].1);
        ChangesPart { values: values.map(|value| Bytes::from(vec![value])).collect(), leaves }
    }

    /// What a client shows if it is sent `positions` in parts of `size`. `None` if it refuses a part, or
    /// still waits for one.
    fn shown(&self, positions: &[u32], size: usize) -> Option<Vec<Change>> {
        let mut parts = Vec::from_iter(positions.chunks(size).map(|some| self.part(some)));
        if parts.is_empty() {
            parts.push(self.part(&[]));
        }
        let (mut start, mut found) = (None, Vec::new());
        for part in parts {
            start = part.verify(&self.list.root(), &self.prefix, start).ok()?;
            found.extend(part.into_changes(&self.prefix));
            if start.is_none() {
                found.sort_by_key(|(leaf, _)| leaf.number);
                let plain = found
                    .iter()
                    .map(|(leaf, value)| (leaf.key.to_vec(), value.as_ref().map(|value| value[0])));
                return Some(plain.collect());
            }
        }
        None
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn honest_parts_show_what_a_filter_finds(
        changes in changes(30),
        prefix in key(2),
        size in 1..8_usize,
    ) {
        let watch = Watch::new(changes, prefix);
        let positions = Vec::from_iter(watch.list.around(&watch.prefix));
        prop_assert_eq!(watch.shown(&positions, size), Some(watch.filtered()));
    }

    #[test]
    fn no_choice_of_leaves_shows_anything_else(
        changes in changes(6),
        prefix in key(1),
        size in 1..4_usize,
    ) {
        let (length, watch) = (changes.len() as u32, Watch::new(changes, prefix));
        for subset in 0..1_u32 << length {
            let positions = Vec::from_iter((0..length).filter(|at| subset >> at & 1 == 1));
            if let Some(shown) = watch.shown(&positions, size) {
                prop_assert_eq!(shown, watch.filtered(), "positions {:?}", positions);
            }
        }
    }
}
