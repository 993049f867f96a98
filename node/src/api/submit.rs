//! Taking transactions from clients, and answering with receipts.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, future::BoxFuture, stream::FuturesOrdered};
use suprabft_chain::{MAX_BATCH_TRANSACTIONS, Sending, Timestamp, TxId};
use suprabft_proto::{
    self as proto, EARLIEST_HEIGHT, SubmitRequest, SubmitResponse, SubmitStreamRequest,
    SubmitStreamResponse,
    submit_stream_response::{Accepted, Answer, Refused},
    untimely::{CLOCK, UNTAKEN},
};
use suprabft_storage::Position;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tonic::{Code, Status, Streaming};

use super::{
    receipts::{by_block, receipt, receipts},
    request::too_large,
};
use crate::{
    chain::Reader,
    error::Unavailable,
    pipeline::{
        intake::{Await, Intake, Located, Notice, Offer, Waiter},
        screener::{Screened, Screener},
    },
    runtime::clock::wall_clock,
};

/// A stream is not read while this many of its transactions are unanswered.
const MAX_UNANSWERED: u64 = 32_768;
const EXPIRED: &str = "the transaction has expired: it did not commit here within half the replay \
    window, and is no longer offered";
const UNTIMELY: &str = "the transaction has expired: this replica knows of no delivery, and it was \
    first sent too long ago to be sent again within the replay window";

#[derive(Clone)]
pub struct Submitter {
    pub screener: Screener,
    pub intake: Arc<Intake>,
    pub reader: Reader,
}

impl Submitter {
    pub(super) async fn one(&self, request: SubmitRequest) -> Result<SubmitResponse, Status> {
        let SubmitRequest { data, no_wait, prove, sending } = request;
        let Screened { committed, mut refused, offers, is_untimely } =
            self.screen(0, vec![data.clone()], sending).await?;
        if is_untimely {
            return Err(untimely(0));
        }
        if let Some((_, reason)) = refused.pop() {
            return Err(Status::invalid_argument(reason));
        }
        let id = offers.first().map_or_else(|| TxId::of(&data), |offer| offer.id).into();
        drop(data);
        let position = if let Some(earlier) = committed.first() {
            earlier.position
        } else if no_wait {
            self.until_synced(offers).await?;
            return Ok(SubmitResponse { id, receipt: None });
        } else {
            self.until_committed(offers).await?
        };
        let (_, receipt) = receipt(&self.reader, position, prove).await?;
        Ok(SubmitResponse { id, receipt: Some(receipt) })
    }

    pub(super) fn many(
        &self,
        requests: Streaming<SubmitStreamRequest>,
    ) -> impl Stream<Item = Result<SubmitStreamResponse, Status>> + use<> {
        let mut call = Call::new(self.clone(), requests);
        async_stream::try_stream! {
            while !call.is_done() {
                for answer in call.step().await? {
                    yield SubmitStreamResponse { answer: Some(answer) };
                }
            }
            if call.was_untimely {
                Err(untimely(call.received))?;
            }
        }
    }

    async fn screen(
        &self,
        first: u64,
        transactions: Vec<Bytes>,
        sending: Option<proto::Sending>,
    ) -> Result<Screened, Unavailable> {
        let sending = sending.map(|proto::Sending { first_sent, is_retry }| Sending {
            first_sent: Timestamp(first_sent),
            is_retry,
        });
        let mut screened = self.screener.screen(first, transactions, sending).await?;
        if !screened.offers.is_empty() {
            self.intake.require_open()?;
        }
        // To wait for what is pending here adds no risk.
        if screened.is_untimely {
            screened.is_untimely = screened.offers.iter().any(|it| !self.intake.is_pending(&it.id));
        }
        Ok(screened)
    }

    async fn until_synced(&self, offers: Vec<Offer>) -> Result<(), Status> {
        let (on_sync, synced) = oneshot::channel();
        self.admit_now(offers, Await::Sync(on_sync))?;
        synced.await.map_err(|_| Unavailable::Stopping.into())
    }

    async fn until_committed(&self, offers: Vec<Offer>) -> Result<Position, Status> {
        let (waiter, mut delivered) = mpsc::unbounded_channel();
        self.admit_now(offers, Await::Commit(Arc::new(waiter)))?;
        let notice = delivered.recv().await.ok_or(Unavailable::Stopping)?;
        Ok(located_by(notice)?[0].position)
    }

    fn admit_now(&self, offers: Vec<Offer>, wait: Await) -> Result<(), Status> {
        if self.intake.try_admit(offers, wait) {
            return Ok(());
        }
        Err(Status::resource_exhausted("this replica has all the work it can hold; try again"))
    }
}

fn located_by(notice: Notice) -> Result<Vec<Located>, Status> {
    match notice {
        Notice::Delivered(located) => Ok(located),
        Notice::Expired => Err(Status::deadline_exceeded(EXPIRED)),
    }
}

/// No transaction has been taken from the number `untaken` on.
fn untimely(untaken: u64) -> Status {
    let mut status = Status::deadline_exceeded(UNTIMELY);
    status.metadata_mut().insert(CLOCK, wall_clock().0.into());
    status.metadata_mut().insert(UNTAKEN, untaken.into());
    status
}

/// What a stream's first message asks for, which holds for all the rest.
#[derive(Clone, Copy)]
struct Mode {
    no_wait: bool,
    prove: bool,
}

/// One call of `SubmitStream`.
struct Call {
    submitter: Submitter,
    requests: Streaming<SubmitStreamRequest>,
    client_has_finished: bool,
    /// The next message was refused for its age. The call ends so, once the others are answered.
    was_untimely: bool,
    mode: Option<Mode>,
    received: u64,
    answered: u64,
    waiter: Waiter,
    delivered: mpsc::UnboundedReceiver<Notice>,
    /// The one message that is waiting for room in the pool.
    /// It is a task, so that a client that stops reading cannot sit on room that it was granted.
    admitting: JoinSet<()>,
    /// Each gives the numbers of one message's transactions, once those are synced.
    syncing: FuturesOrdered<BoxFuture<'static, Result<Vec<u64>, Unavailable>>>,
}

impl Call {
    fn new(submitter: Submitter, requests: Streaming<SubmitStreamRequest>) -> Self {
        let (waiter, delivered) = mpsc::unbounded_channel();
        Self {
            submitter,
            requests,
            client_has_finished: false,
            was_untimely: false,
            mode: None,
            received: 0,
            answered: 0,
            waiter: Arc::new(waiter),
            delivered,
            admitting: JoinSet::new(),
            syncing: FuturesOrdered::new(),
        }
    }

    fn reads_on(&self) -> bool {
        !self.client_has_finished && !self.was_untimely
    }

    fn is_done(&self) -> bool {
        !self.reads_on() && self.answered == self.received
    }

    async fn step(&mut self) -> Result<Vec<Answer>, Status> {
        let has_room = self.admitting.is_empty() && self.received - self.answered < MAX_UNANSWERED;
        tokio::select! {
            biased;
            Some(notice) = self.delivered.recv() => self.confirm(located_by(notice)?).await,
            Some(synced) = self.syncing.next() => {
                let numbers = synced?;
                self.answered += numbers.len() as u64;
                Ok(vec![Answer::Accepted(Accepted { numbers })])
            }
            Some(_) = self.admitting.join_next() => Ok(Vec::new()),
            request = self.requests.message(), if has_room && self.reads_on() => {
                match request {
                    Ok(Some(request)) => self.take(request).await,
                    Ok(None) => {
                        self.client_has_finished = true;
                        Ok(Vec::new())
                    }
                    Err(status) if status.code() == Code::OutOfRange => Err(too_large()),
                    Err(status) => Err(status),
                }
            }
        }
    }

    async fn take(&mut self, request: SubmitStreamRequest) -> Result<Vec<Answer>, Status> {
        let SubmitStreamRequest { transactions, no_wait, prove, sending } = request;
        if transactions.len() > MAX_BATCH_TRANSACTIONS {
            let rule = format!("a message holds at most {MAX_BATCH_TRANSACTIONS} transactions");
            return Err(Status::invalid_argument(rule));
        }
        let mode = *self.mode.get_or_insert(Mode { no_wait, prove });
        let count = transactions.len() as u64;
        let Screened { committed, refused, offers, is_untimely } =
            self.submitter.screen(self.received, transactions, sending).await?;
        if is_untimely {
            self.was_untimely = true;
            return Ok(Vec::new());
        }
        self.received += count;
        if !offers.is_empty() {
            let wait = if mode.no_wait {
                self.await_sync(&offers)
            } else {
                Await::Commit(self.waiter.clone())
            };
            let intake = self.submitter.intake.clone();
            self.admitting.spawn(async move { intake.admit(offers, wait).await });
        }
        let mut answers = Vec::new();
        for (number, reason) in refused {
            self.answered += 1;
            answers.push(Answer::Refused(Refused { number, reason, pruned: false }));
        }
        answers.extend(self.confirm(committed).await?);
        Ok(answers)
    }

    fn await_sync(&mut self, offers: &[Offer]) -> Await {
        let numbers = offers.iter().map(|offer| offer.number).collect();
        let (on_sync, synced) = oneshot::channel();
        self.syncing.push_back(Box::pin(async {
            synced.await.map_err(|_| Unavailable::Stopping)?;
            Ok(numbers)
        }));
        Await::Sync(on_sync)
    }

    async fn confirm(&mut self, located: Vec<Located>) -> Result<Vec<Answer>, Status> {
        self.answered += located.len() as u64;
        let prove = self.mode.is_some_and(|mode| mode.prove);
        let mut answers = Vec::new();
        for group in by_block(located) {
            match receipts(&self.submitter.reader, &group, prove).await {
                Ok((_, committed)) => answers.push(Answer::Committed(committed)),
                Err(pruned) if pruned.metadata().contains_key(EARLIEST_HEIGHT) => {
                    for Located { number, .. } in group {
                        let reason = pruned.message().to_owned();
                        answers.push(Answer::Refused(Refused { number, reason, pruned: true }));
                    }
                }
                Err(other) => return Err(other),
            }
        }
        Ok(answers)
    }
}
