//! The transactions of a stream that the caller has yet to get an answer for.

use std::collections::VecDeque;

use bytes::Bytes;

use super::submit::check_size;
use crate::{Answer, TxId, Verdict, connection::Moment};

/// What may be unanswered at once, and is therefore kept to be sent again.
const WINDOW_BYTES: usize = 24 << 20;
/// What a slot takes in memory besides its transaction.
const SLOT_BYTES: usize = 256;

pub struct Slot {
    pub id: TxId,
    pub data: Bytes,
    pub verdict: Option<Verdict>,
    /// When a replica can first have taken it, and how many calls may have.
    pub first_sent: Option<Moment>,
    pub attempts: u32,
}

/// A transaction is known here by its position in the whole input, from 0.
#[derive(Default)]
pub struct Window {
    slots: VecDeque<Slot>,
    /// The position of the first slot.
    start: u64,
    bytes: usize,
}

impl Window {
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The position that the next transaction will have.
    pub fn end(&self) -> u64 {
        self.start + self.slots.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn has_capacity(&self) -> bool {
        self.bytes < WINDOW_BYTES
    }

    pub fn extend(&mut self, transactions: Vec<Bytes>) {
        let ids = TxId::of_each(transactions.iter().map(|data| &data[..]));
        for (id, data) in ids.into_iter().zip(transactions) {
            let verdict = check_size(&data).err().map(Verdict::Refused);
            self.bytes += data.len() + SLOT_BYTES;
            self.slots.push_back(Slot { id, data, verdict, first_sent: None, attempts: 0 });
        }
    }

    /// `position` must be in the window.
    pub fn slot(&mut self, position: u64) -> &mut Slot {
        &mut self.slots[(position - self.start) as usize]
    }

    pub fn is_unanswered(&self, position: u64) -> bool {
        let Some(offset) = position.checked_sub(self.start) else { return false };
        self.slots.get(offset as usize).is_some_and(|slot| slot.verdict.is_none())
    }

    /// Each with its position.
    pub fn unanswered_from(&mut self, first: u64) -> impl Iterator<Item = (u64, &mut Slot)> {
        let slots = self.slots.range_mut((first - self.start) as usize..);
        (first..).zip(slots).filter(|(_, slot)| slot.verdict.is_none())
    }

    /// Takes out the first transaction, if it is answered.
    pub fn pop(&mut self) -> Option<Answer> {
        let verdict = self.slots.front_mut()?.verdict.take()?;
        let Slot { id, data, .. } = self.slots.pop_front()?;
        self.bytes -= data.len() + SLOT_BYTES;
        self.start += 1;
        Some(Answer { id, verdict })
    }
}
