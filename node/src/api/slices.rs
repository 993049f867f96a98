//! Letting a stream's message in a slice at a time, so that a costly one does not fill a block.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use suprabft_proto::Sending;

use crate::{
    app::Estimate,
    fairness::{Cost, Tariff},
    pipeline::pending_set::charge,
};

/// A slice ends with the transaction that takes it to this price, or to this size.
const SLICE_PRICE: Duration = Duration::from_millis(2);
const SLICE_BYTES: usize = 1 << 20;

/// What is left of a message.
pub struct Message {
    pub transactions: VecDeque<Bytes>,
    pub sending: Option<Sending>,
    /// Whether the application must be asked what its transactions would read.
    pub may_read: bool,
}

impl Message {
    /// Estimating takes as long as reading, so it goes no further than the slice.
    pub fn cut_slice(&mut self, tariff: Tariff, estimate: Estimate) -> (Vec<Bytes>, Cost) {
        let mut cost = Cost::default();
        for data in &self.transactions {
            cost.transactions += 1;
            cost.bytes += charge(data);
            cost.read_bytes += estimate(data);
            if tariff.price(cost) >= SLICE_PRICE || cost.bytes >= SLICE_BYTES {
                break;
            }
        }
        (self.transactions.drain(..cost.transactions).collect(), cost)
    }
}
