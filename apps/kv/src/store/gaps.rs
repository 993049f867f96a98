//! Ranges on disk in which a listing has found nothing live since the last commit.
//!
//! They hold tombstones, or records that have been overwritten or removed in memory. Each listing
//! would otherwise step over those again. It cannot be charged for that, since replicas commit and
//! compact at different heights.

use std::{
    collections::BTreeMap,
    iter,
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use suprabft_storage::{Database, Result};

/// RocksDB hides its tombstones, so they show only in the time that a step takes. The clock decides
/// what is remembered here, and never what a listing finds.
const SLOW_STEP: Duration = Duration::from_micros(200);

pub fn just_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// By the first key of each, the first key after it.
#[derive(Default)]
pub struct Gaps(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

impl Clone for Gaps {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl Gaps {
    /// The records in `range`, less those whose key `has_changed` since the last commit.
    pub fn scan<'a>(
        &'a self,
        database: &'a Database,
        mut range: Range<Vec<u8>>,
        has_changed: impl Fn(&[u8]) -> bool + 'a,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + 'a {
        // The records up to the next gap, and where those end.
        let mut stretch = None;
        iter::from_fn(move || {
            loop {
                if stretch.is_none() {
                    let next = self.first_stretch(&range)?;
                    range.start.clone_from(&next.start);
                    stretch = Some((database.records_in(next.clone()), next.end));
                }
                let (records, end) = stretch.as_mut()?;
                match self.next_live(records, &range.start, end, &has_changed) {
                    Ok(Some((key, record))) => {
                        range.start = just_after(&key);
                        return Some(Ok((key, record)));
                    }
                    Ok(None) => (_, range.start) = stretch.take()?,
                    Err(error) => return Some(Err(error)),
                }
            }
        })
    }

    /// Takes one step through `records`, which lie from `start` to `end`, and notes a gap on the way.
    fn next_live(
        &self,
        records: &mut impl Iterator<Item = Result<(Bytes, Bytes)>>,
        start: &[u8],
        end: &[u8],
        has_changed: impl Fn(&[u8]) -> bool,
    ) -> Result<Option<(Bytes, Bytes)>> {
        let began = Instant::now();
        let mut has_skipped = false;
        let mut found = records.next().transpose()?;
        while found.as_ref().is_some_and(|(key, _)| has_changed(key)) {
            has_skipped = true;
            found = records.next().transpose()?;
        }
        let reached = found.as_ref().map_or(end, |(key, _)| key);
        if start < reached && (has_skipped || began.elapsed() > SLOW_STEP) {
            self.add(start, reached);
        }
        Ok(found)
    }

    /// The first part of `range` that lies in no gap.
    fn first_stretch(&self, range: &Range<Vec<u8>>) -> Option<Range<Vec<u8>>> {
        let gaps = self.0.lock();
        let mut start = &range.start;
        while let Some((_, end)) = gaps.range::<Vec<u8>, _>(..=start).next_back()
            && start < end
        {
            start = end;
        }
        let next_gap = gaps.range::<Vec<u8>, _>(start..).next().map(|(first, _)| first);
        let end = next_gap.map_or(&range.end, |first| first.min(&range.end));
        (start < end).then(|| start.clone()..end.clone())
    }

    fn add(&self, start: &[u8], end: &[u8]) {
        let mut gaps = self.0.lock();
        let within = gaps.extract_if(start.to_vec()..end.to_vec(), |_, _| true);
        let end = within.map(|(_, end)| end).fold(end.to_vec(), Ord::max);
        gaps.insert(start.to_vec(), end);
    }
}
