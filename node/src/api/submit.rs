//! Taking a transaction from a single call, and what that has in common with a stream.

use std::{slice, sync::Arc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{Sending, Timestamp, TxId};
use suprabft_proto::{
    self as proto, SubmitRequest, SubmitResponse,
    untimely::{CLOCK, UNTAKEN},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tonic::Status;

use super::receipts::{Wish, receipt};
use crate::{
    app::ExecutionProgress,
    chain::Reader,
    error::Unavailable,
    fairness::{Account, ClientCall, Cost, ReadKind, Throttle},
    pipeline::{
        admission::{Admission, AdmissionResult},
        backlog::Priority,
        pending_set::{Await, Located, Notice, Offer, PendingSet, charge},
    },
    runtime::clock::wall_clock,
};

/// A single call is then refused, so that its client knows that nothing was taken.
const LONGEST_THROTTLING: Duration = Duration::from_secs(5);
const EXPIRED: &str = "the transaction has expired: it did not commit here within half the replay \
    window, and is no longer offered";
const UNTIMELY: &str = "the transaction has expired: this replica knows of no delivery, and it was \
    first sent too long ago to be sent again within the replay window";

#[derive(Clone)]
pub struct Submitter {
    pub admission: Admission,
    pub pending_set: Arc<PendingSet>,
    pub reader: Reader,
    pub throttle: Arc<Throttle>,
    pub application: ExecutionProgress,
}

impl Submitter {
    pub(super) async fn one(
        &self,
        call: Arc<ClientCall>,
        request: SubmitRequest,
    ) -> Result<SubmitResponse, Status> {
        let account = &call.account;
        let SubmitRequest { data, no_wait, prove, sending, outcome } = request;
        let priority = self.throttle_one(account, data.clone()).await?;
        let AdmissionResult { committed, mut refused, offers, is_untimely } =
            self.check(0, vec![data.clone()], sending).await?;
        if is_untimely {
            return Err(untimely(0));
        }
        if let Some((_, reason)) = refused.pop() {
            return Err(Status::invalid_argument(reason));
        }
        let id = offers.first().map_or_else(|| TxId::of(&data), |offer| offer.id).into();
        drop(data);
        let located = if let Some(earlier) = committed.first() {
            if no_wait && earlier.position.height > self.reader.chain().certified() {
                return Ok(SubmitResponse { id, receipt: None });
            }
            *earlier
        } else if no_wait {
            let (on_sync, synced) = oneshot::channel();
            self.admit_now(account, offers, Await::Sync(on_sync), priority).await?;
            account.note_submission(self.reader.chain().height().next());
            synced.await.map_err(|_| Unavailable::Stopping)?;
            return Ok(SubmitResponse { id, receipt: None });
        } else {
            let (waiter, mut delivered) = mpsc::unbounded_channel();
            self.admit_now(account, offers, Await::Commit(Arc::new(waiter)), priority).await?;
            let notice = delivered.recv().await.ok_or(Unavailable::Stopping)?;
            located_by(notice)?[0]
        };
        account.note_submission(located.position.height);
        self.reader.chain().reach_certified(located.position.height).await?;
        let reader = self.reader.for_client(call, ReadKind::Lookup);
        let (_, receipt) = receipt(&reader, located, Wish { prove, outcome }).await?;
        Ok(SubmitResponse { id, receipt: Some(receipt) })
    }

    /// Makes a heavy client wait.
    async fn throttle_one(&self, account: &Account, data: Bytes) -> Result<Priority, Status> {
        self.reader.require_state()?;
        let calls = &self.admission.application;
        let (bytes, may_read) = (charge(&data), calls.may_read(slice::from_ref(&data)));
        let read_bytes = calls.with_estimate(may_read, move |estimate| estimate(&data)).await?;
        let passing = self.throttle.pass_call(account, Cost { transactions: 1, bytes, read_bytes });
        let is_light = timeout(LONGEST_THROTTLING, passing).await.map_err(|_| exhausted())?;
        Ok(if is_light { Priority::Light } else { Priority::HeavyCall })
    }

    pub(super) async fn check(
        &self,
        first: u64,
        transactions: Vec<Bytes>,
        sending: Option<proto::Sending>,
    ) -> Result<AdmissionResult, Unavailable> {
        let sending = sending.map(|proto::Sending { first_sent, is_retry }| Sending {
            first_sent: Timestamp(first_sent),
            is_retry,
        });
        let mut result = self.admission.check(first, transactions, sending).await?;
        if !result.offers.is_empty() {
            self.pending_set.require_open()?;
        }
        // To wait for what is pending here adds no risk.
        if result.is_untimely {
            result.is_untimely =
                result.offers.iter().any(|it| !self.pending_set.is_pending(&it.id));
        }
        Ok(result)
    }

    async fn admit_now(
        &self,
        account: &Account,
        offers: Vec<Offer>,
        wait: Await,
        priority: Priority,
    ) -> Result<(), Status> {
        self.application.require_capacity(account.last_submission()).await?;
        if self.pending_set.try_admit(offers, wait, priority) {
            return Ok(());
        }
        Err(exhausted())
    }
}

fn exhausted() -> Status {
    Status::resource_exhausted("this replica has all the work it can hold; try again")
}

pub(super) fn located_by(notice: Notice) -> Result<Vec<Located>, Status> {
    match notice {
        Notice::Delivered(located) => Ok(located),
        Notice::Expired => Err(Status::deadline_exceeded(EXPIRED)),
    }
}

/// No transaction has been taken from the number `untaken` on.
pub(super) fn untimely(untaken: u64) -> Status {
    let mut status = Status::deadline_exceeded(UNTIMELY);
    status.metadata_mut().insert(CLOCK, wall_clock().0.into());
    status.metadata_mut().insert(UNTAKEN, untaken.into());
    status
}
