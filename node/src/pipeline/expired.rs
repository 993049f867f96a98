//! The latest transactions that this replica has given up, so that it can say so when it is asked.

use std::collections::VecDeque;

use foldhash::HashSet;
use suprabft_chain::TxId;

const REMEMBERED: usize = 1 << 17;

#[derive(Default)]
pub struct Expired {
    in_order: VecDeque<TxId>,
    ids: HashSet<TxId>,
}

impl Expired {
    pub fn contains(&self, id: &TxId) -> bool {
        self.ids.contains(id)
    }

    pub fn insert(&mut self, id: TxId) {
        if self.ids.insert(id) {
            self.in_order.push_back(id);
        }
        if self.in_order.len() > REMEMBERED
            && let Some(oldest) = self.in_order.pop_front()
        {
            self.ids.remove(&oldest);
        }
    }
}
