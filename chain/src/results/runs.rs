//! The items of a block's lists of deliveries and outcomes.
//!
//! Each covers a run of transactions. So a plain log, whose outcomes are all empty, hashes one item
//! for each batch and not one for each transaction.

use bytes::Bytes;
use suprabft_crypto::struct_codec;

use super::list::{Excerpt, MerkleList};
use crate::Delivery;

/// Transactions that follow each other in one batch, and are all delivered. A repeat is in no run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeliveryRun {
    /// The batch's position in the block, and the first transaction's in the batch.
    pub batch: u32,
    pub position: u32,
    /// The first transaction's, among those that the block delivers.
    pub index: u32,
    pub count: u32,
}
struct_codec!(DeliveryRun { batch, position, index, count });

impl DeliveryRun {
    /// For a block whose batches have these `counts` of transactions.
    pub fn list(delivery: &Delivery, counts: impl IntoIterator<Item = u32>) -> MerkleList<Self> {
        let mut runs = Vec::new();
        let mut skipped = delivery.skipped.iter().peekable();
        let (mut start, mut index) = (0, 0);
        for (batch, length) in (0..).zip(counts) {
            let mut position = 0;
            while position < length {
                let end =
                    skipped.next_if(|at| **at < start + length).map_or(length, |at| at - start);
                if end > position {
                    runs.push(Self { batch, position, index, count: end - position });
                    index += end - position;
                }
                position = end + 1;
            }
            start += length;
        }
        MerkleList::new(runs)
    }
}

/// One transaction's outcome, or the empty successes of several in a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutcomeRun {
    pub index: u32,
    pub count: u32,
    pub failed: bool,
    /// The application's answer, or its reason for failing.
    pub data: Bytes,
}
struct_codec!(OutcomeRun { index, count, failed, data });

impl OutcomeRun {
    /// For a block that delivers so many transactions. `outcomes` has the index, failure and data of
    /// each that is not an empty success, in order.
    pub fn list(
        delivered: u32,
        outcomes: impl IntoIterator<Item = (u32, bool, Bytes)>,
    ) -> MerkleList<Self> {
        let empty = |index, end| {
            (index < end).then(|| Self {
                index,
                count: end - index,
                failed: false,
                data: Bytes::new(),
            })
        };
        let mut runs = Vec::new();
        let mut next = 0;
        for (index, failed, data) in outcomes {
            runs.extend(empty(next, index));
            runs.push(Self { index, count: 1, failed, data });
            next = index + 1;
        }
        runs.extend(empty(next, delivered));
        MerkleList::new(runs)
    }
}

/// The position of the last of `items` that begins at or before `wanted`.
fn last_from<T, K: Ord>(items: &[T], start: impl Fn(&T) -> K, wanted: K) -> Option<usize> {
    items.partition_point(|item| start(item) <= wanted).checked_sub(1)
}

/// The positions of the runs that cover `indexes`, which ascend.
fn covering<T>(runs: &[T], start: impl Fn(&T) -> u32, indexes: &[u32]) -> Vec<u32> {
    let found = indexes.iter().filter_map(|index| last_from(runs, &start, *index));
    let mut positions = Vec::from_iter(found.map(|at| at as u32));
    positions.dedup();
    positions
}

impl MerkleList<DeliveryRun> {
    /// `indexes` ascend.
    pub fn covering(&self, indexes: &[u32]) -> Excerpt<DeliveryRun> {
        self.excerpt(covering(self.items(), |run| run.index, indexes))
    }
}

impl MerkleList<OutcomeRun> {
    /// `indexes` ascend.
    pub fn covering(&self, indexes: &[u32]) -> Excerpt<OutcomeRun> {
        self.excerpt(covering(self.items(), |run| run.index, indexes))
    }

    pub fn find(&self, index: u32) -> Option<&OutcomeRun> {
        find_outcome(self.items(), index)
    }
}

impl Excerpt<DeliveryRun> {
    /// The index of the transaction at `position` in that `batch`, if one of these runs has it.
    pub fn index_of(&self, batch: u32, position: u32) -> Option<u32> {
        let at = last_from(&self.items, |run| (run.batch, run.position), (batch, position))?;
        let run = &self.items[at];
        let offset = position.checked_sub(run.position)?;
        run.index.checked_add(offset).filter(|_| run.batch == batch && offset < run.count)
    }
}

impl Excerpt<OutcomeRun> {
    pub fn find(&self, index: u32) -> Option<&OutcomeRun> {
        find_outcome(&self.items, index)
    }
}

fn find_outcome(runs: &[OutcomeRun], index: u32) -> Option<&OutcomeRun> {
    let run = &runs[last_from(runs, |run| run.index, index)?];
    (index.checked_sub(run.index)? < run.count).then_some(run)
}
