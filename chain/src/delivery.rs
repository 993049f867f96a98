//! Exactly-once delivery.

use suprabft_crypto::struct_codec;

use crate::{BatchHeader, Height, ReplayRule, Timestamp, TxId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub height: Height,
    /// Among the transactions that the block delivered.
    pub index: u32,
}
struct_codec!(Position { height, index });

/// Where an id was last delivered, and the [date](ReplayRule::date) by which it is forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remembered {
    pub position: Position,
    pub date: Timestamp,
}
struct_codec!(Remembered { position, date });

/// Which of a block's transactions it delivers: all, less the repeats and the expired.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// By position among all the block's transactions, ascending.
    pub skipped: Vec<u32>,
}
struct_codec!(Delivery { skipped });

impl Delivery {
    /// `claim(id, index)` is called for each id that has not expired. It must record that `id` is
    /// delivered at `index` and return true, unless `rule` remembers an earlier delivery.
    pub fn decide<'a>(
        batches: impl IntoIterator<Item = (&'a BatchHeader, &'a [TxId])>,
        rule: &ReplayRule,
        mut claim: impl FnMut(&TxId, u32) -> bool,
    ) -> Self {
        let mut skipped = Vec::new();
        let mut position = 0;
        for (batch, ids) in batches {
            let has_expired = batch.has_expired(rule);
            for id in ids {
                if has_expired || !claim(id, position - skipped.len() as u32) {
                    skipped.push(position);
                }
                position += 1;
            }
        }
        Self { skipped }
    }

    /// The index among the delivered of the transaction at `position`; `None` if it is skipped.
    pub fn index_at(&self, position: u32) -> Option<u32> {
        match self.skipped.binary_search(&position) {
            Ok(_) => None,
            Err(repeats_before) => Some(position - repeats_before as u32),
        }
    }

    /// The inverse of [`Self::index_at`].
    pub fn position_of(&self, index: u32) -> u32 {
        // Bisects for the number of repeats that come before it.
        let mut low = 0;
        let mut high = self.skipped.len() as u32;
        while low < high {
            let middle = low.midpoint(high);
            if self.skipped[middle as usize] - middle <= index {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        index + low
    }
}
