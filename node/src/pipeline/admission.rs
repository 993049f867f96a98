//! Sorting a client's transactions by what must be done with them.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{EpochInfo, Sending, Timestamp, TxId};
use suprabft_storage::{self as storage, Index};
use tokio::sync::watch;

use super::pending_set::{Located, Offer, charge};
use crate::{
    app::{Calls, Check},
    chain::Reader,
    error::Unavailable,
    runtime::clock::wall_clock,
};

/// Each transaction has the number that its call gave it.
#[derive(Default)]
pub struct AdmissionResult {
    /// They have committed before, and only need their receipts.
    pub committed: Vec<Located>,
    /// Each with the reason.
    pub refused: Vec<(u64, String)>,
    pub offers: Vec<Offer>,
    /// They were first sent so long ago that a delivery of them could be forgotten in time.
    pub is_untimely: bool,
}

#[derive(Clone)]
pub struct Admission {
    pub reader: Reader,
    pub application: Calls,
    pub epoch: watch::Receiver<Arc<EpochInfo>>,
}

impl Admission {
    /// Numbers the transactions from `first` on.
    pub async fn check(
        &self,
        first: u64,
        transactions: Vec<Bytes>,
        sending: Option<Sending>,
    ) -> Result<AdmissionResult, Unavailable> {
        self.reader.require_state()?;
        let bytes = transactions.iter().map(|data| charge(data)).sum();
        let epoch = self.epoch.borrow().clone();
        let parameters = epoch.parameters;
        let size_limit = parameters.max_transaction_bytes as usize;
        let window = parameters.replay_window;
        let chain = self.reader.chain().clone();
        let work = move |check: Check| {
            let clock = wall_clock();
            let rule = chain.index.rule();
            let date = (window.is_some() || rule.forgets()).then(|| clock.max(rule.time()));
            let rules = Rules { index: &chain.index, size_limit, check, date };
            let mut result = rules.sort(first, transactions)?;
            // After the lookups, in case a block with a much later time came during them.
            if let Some(sending) = sending {
                result.is_untimely = !sending.is_timely(&epoch, clock, chain.index.rule().time());
            }
            Ok(result)
        };
        self.reader.or_stop(self.application.with_check(bytes, work).await?)
    }
}

struct Rules<'a> {
    index: &'a Index,
    size_limit: usize,
    check: Check<'a>,
    date: Option<Timestamp>,
}

impl Rules<'_> {
    fn sort(&self, first: u64, transactions: Vec<Bytes>) -> storage::Result<AdmissionResult> {
        let ids = TxId::of_each(transactions.iter().map(|data| &data[..]));
        let positions = self.index.positions(&ids)?;
        let mut result = AdmissionResult::default();
        for (at, data) in transactions.into_iter().enumerate() {
            let number = first + at as u64;
            if let Some(position) = positions[at] {
                result.committed.push(Located { position, number, is_repeat: true });
            } else if let Err(reason) = self.allow(&data) {
                result.refused.push((number, reason));
            } else {
                result.offers.push(Offer { number, id: ids[at], data, date: self.date });
            }
        }
        Ok(result)
    }

    fn allow(&self, data: &Bytes) -> Result<(), String> {
        let limit = self.size_limit;
        match data.len() {
            0 => Err("the transaction is empty; it must have at least 1 byte".to_owned()),
            bytes if bytes > limit => {
                Err(format!("the transaction has {bytes} bytes, and the limit is {limit}"))
            }
            _ => (self.check)(data),
        }
    }
}
