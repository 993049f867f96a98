//! Exactly-once delivery.

use crate::TxId;

/// Which of a block's transactions it delivers: all, less any whose id was delivered before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// The repeats, by position among all the block's transactions, ascending.
    pub skipped: Vec<u32>,
}
suprabft_crypto::struct_codec!(Delivery { skipped });

impl Delivery {
    /// `claim(id, index)` must record that `id` is delivered at `index` and return true, unless it
    /// was delivered before.
    pub fn decide<'a>(
        ids: impl IntoIterator<Item = &'a TxId>,
        mut claim: impl FnMut(&TxId, u32) -> bool,
    ) -> Self {
        let mut skipped = Vec::new();
        for (position, id) in (0..).zip(ids) {
            if !claim(id, position - skipped.len() as u32) {
                skipped.push(position);
            }
        }
        Self { skipped }
    }

    /// The index among the delivered of the transaction at `position`; `None` for a repeat.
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
