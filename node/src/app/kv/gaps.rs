//! Ranges of records on disk that have all been overwritten or removed since the last commit.
//!
//! Each listing would otherwise read them again, values and all. It cannot be charged for that, since
//! replicas commit at different heights.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// By the first key of each, the first key after it.
#[derive(Default)]
pub struct Gaps(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

impl Gaps {
    /// Where the one ends that `key` is in.
    pub fn end_of(&self, key: &[u8]) -> Option<Vec<u8>> {
        let gaps = self.0.lock();
        let (_, end) = gaps.range(..=key.to_vec()).next_back()?;
        (key < &end[..]).then(|| end.clone())
    }

    pub fn add(&self, start: &[u8], end: &[u8]) {
        let mut gaps = self.0.lock();
        let within = gaps.extract_if(start.to_vec()..end.to_vec(), |_, _| true);
        let end = within.map(|(_, end)| end).fold(end.to_vec(), Ord::max);
        gaps.insert(start.to_vec(), end);
    }
}
