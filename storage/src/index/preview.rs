//! Working out what a block would deliver, before it commits.

use foldhash::HashSet;
use suprabft_chain::{Delivery, Height, ReplayRule, Timestamp, TxId};

use super::positions::Index;
use crate::{delivered::DeliveredBlock, error::Result};

/// An uncommitted block, as it is delivered if its branch commits.
pub struct Preview {
    pub block: DeliveredBlock,
    /// What it delivers, and the date that the index will give those.
    ids: HashSet<TxId>,
    date: Timestamp,
}

impl Index {
    /// `block` follows the `ancestors`, which follow the delivered block at `tip`. Returns `None` if a
    /// later block has been delivered meanwhile, since the lookups may have seen its ids.
    pub fn preview(
        &self,
        tip: Height,
        ancestors: &[&Preview],
        mut block: DeliveredBlock,
        rule: &ReplayRule,
    ) -> Result<Option<Preview>> {
        let is_repeat = self.repeats_in(&block, rule, false)?.ids;
        if self.height() != tip {
            return Ok(None);
        }
        let remembered = Vec::from_iter(ancestors.iter().filter(|it| rule.remembers(it.date)));
        let mut is_repeat = is_repeat.into_iter();
        let mut ids = HashSet::with_capacity_and_hasher(block.count(), Default::default());
        let contents = block.batches.iter().map(|batch| (&batch.header, &batch.ids[..]));
        block.delivery = Delivery::decide(contents, rule, |id, _| {
            is_repeat.next() == Some(false)
                && !remembered.iter().any(|ancestor| ancestor.ids.contains(id))
                && ids.insert(*id)
        });
        Ok(Some(Preview { block, ids, date: rule.date() }))
    }
}
