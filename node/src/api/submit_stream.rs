//! Taking transactions from a stream, and answering with receipts.

use std::{collections::BTreeMap, sync::Arc};

use futures::{Stream, StreamExt, future::BoxFuture, stream::FuturesOrdered};
use suprabft_chain::{Height, MAX_BATCH_TRANSACTIONS};
use suprabft_proto::{
    EARLIEST_HEIGHT, SubmitStreamRequest, SubmitStreamResponse,
    submit_stream_response::{Accepted, Answer, Refused},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tonic::{Code, Status, Streaming};

use super::{
    receipts::{by_block, receipts},
    request::too_large,
    slices::Message,
    submit::{Submitter, located_by, untimely},
};
use crate::{
    app::Estimate,
    chain::Reader,
    error::Unavailable,
    fairness::{Account, ClientCall, ReadKind},
    pipeline::{
        admission::AdmissionResult,
        pending_set::{Await, Located, Notice, Offer, Waiter},
    },
};

/// A stream is not read while this many of its transactions are unanswered.
const MAX_UNANSWERED: u64 = 32_768;

pub fn serve(
    submitter: Submitter,
    client: Arc<ClientCall>,
    requests: Streaming<SubmitStreamRequest>,
) -> impl Stream<Item = Result<SubmitStreamResponse, Status>> {
    let mut call = Call::new(submitter, client, requests);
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

/// What a stream's first message asks for, which holds for all the rest.
#[derive(Clone, Copy)]
struct Mode {
    no_wait: bool,
    prove: bool,
}

/// What has become of a part of a message.
struct Slice {
    count: u64,
    /// In a stream that does not wait for commits: the numbers of the offers, once those are synced.
    synced: Option<Syncing>,
    rest: Message,
}

type Syncing = BoxFuture<'static, Result<Vec<u64>, Unavailable>>;

/// One call of `SubmitStream`.
struct Call {
    submitter: Submitter,
    account: Arc<Account>,
    reader: Reader,
    requests: Streaming<SubmitStreamRequest>,
    client_has_finished: bool,
    /// The next message was refused for its age. The call ends so, once the others are answered.
    was_untimely: bool,
    mode: Option<Mode>,
    received: u64,
    answered: u64,
    waiter: Waiter,
    delivered: mpsc::UnboundedReceiver<Notice>,
    /// The refusals and the repeats, which need not wait for capacity in the pool.
    to_decided: mpsc::UnboundedSender<AdmissionResult>,
    decided: mpsc::UnboundedReceiver<AdmissionResult>,
    /// Delivered, and waiting for the certificate of their block.
    uncertified: BTreeMap<Height, Vec<Located>>,
    /// What is left of the last message.
    rest: Option<Message>,
    /// One slice at a time waits at the throttle, and then for capacity in the pool. It is a task, so
    /// that a client that stops reading cannot sit on a turn or on capacity that it was granted.
    admitting: JoinSet<Result<Option<Slice>, Unavailable>>,
    syncing: FuturesOrdered<Syncing>,
}

impl Call {
    fn new(
        submitter: Submitter,
        client: Arc<ClientCall>,
        requests: Streaming<SubmitStreamRequest>,
    ) -> Self {
        let (waiter, delivered) = mpsc::unbounded_channel();
        let (to_decided, decided) = mpsc::unbounded_channel();
        Self {
            account: client.account.clone(),
            reader: submitter.reader.for_client(client, ReadKind::Lookup),
            submitter,
            requests,
            client_has_finished: false,
            was_untimely: false,
            mode: None,
            received: 0,
            answered: 0,
            waiter: Arc::new(waiter),
            delivered,
            to_decided,
            decided,
            uncertified: BTreeMap::new(),
            rest: None,
            admitting: JoinSet::new(),
            syncing: FuturesOrdered::new(),
        }
    }

    fn reads_on(&self) -> bool {
        !self.client_has_finished && !self.was_untimely
    }

    fn is_done(&self) -> bool {
        !self.reads_on() && self.admitting.is_empty() && self.answered == self.received
    }

    fn has_capacity(&self) -> bool {
        self.admitting.is_empty() && self.received - self.answered < MAX_UNANSWERED
    }

    async fn step(&mut self) -> Result<Vec<Answer>, Status> {
        if self.has_capacity()
            && let Some(message) = self.rest.take()
        {
            self.admit(message);
        }
        let wants_message = self.has_capacity() && self.reads_on();
        let lowest = self.uncertified.keys().next().copied();
        let chain = self.submitter.reader.chain();
        tokio::select! {
            biased;
            reached = chain.reach_certified(lowest.unwrap_or_default()), if lowest.is_some() => {
                reached?;
                self.confirm_lowest().await
            }
            Some(notice) = self.delivered.recv() => {
                self.await_certificates(located_by(notice)?);
                Ok(Vec::new())
            }
            Some(decided) = self.decided.recv() => Ok(self.answer(decided)),
            Some(synced) = self.syncing.next() => {
                let numbers = synced?;
                self.answered += numbers.len() as u64;
                Ok(vec![Answer::Accepted(Accepted { numbers })])
            }
            Some(admitted) = self.admitting.join_next() => {
                self.record(admitted.map_err(|_| Unavailable::Stopping)??);
                Ok(Vec::new())
            }
            request = self.requests.message(), if wants_message => {
                match request {
                    Ok(Some(request)) => self.receive(request).map(|()| Vec::new()),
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

    fn receive(&mut self, request: SubmitStreamRequest) -> Result<(), Status> {
        let SubmitStreamRequest { transactions, no_wait, prove, sending } = request;
        if transactions.len() > MAX_BATCH_TRANSACTIONS {
            let rule = format!("a message holds at most {MAX_BATCH_TRANSACTIONS} transactions");
            return Err(Status::invalid_argument(rule));
        }
        self.submitter.reader.require_state()?;
        self.mode.get_or_insert(Mode { no_wait, prove });
        let may_read = self.submitter.admission.application.may_read(&transactions);
        self.rest = Some(Message { transactions: transactions.into(), sending, may_read });
        Ok(())
    }

    /// Has the next slice of `message` admitted. That gives `None` if the message is too old.
    fn admit(&mut self, mut message: Message) {
        let (submitter, account, first) =
            (self.submitter.clone(), self.account.clone(), self.received);
        let no_wait = self.mode.is_some_and(|mode| mode.no_wait);
        let (waiter, to_decided) = (self.waiter.clone(), self.to_decided.clone());
        self.admitting.spawn(async move {
            let Submitter { admission, throttle, pending_set, application, .. } = &submitter;
            let (tariff, may_read) = (throttle.tariff(&account), message.may_read);
            let cut = move |estimate: Estimate| (message.cut_slice(tariff, estimate), message);
            let ((slice, cost), rest) = admission.application.with_estimate(may_read, cut).await?;
            throttle.pass_slice(&account, cost).await;
            let count = slice.len() as u64;
            let mut result = submitter.check(first, slice, rest.sending).await?;
            if result.is_untimely {
                return Ok(None);
            }
            let offers = std::mem::take(&mut result.offers);
            if (offers.len() as u64) < count {
                _ = to_decided.send(result);
            }
            let mut synced = None;
            if !offers.is_empty() {
                let mut wait = Await::Commit(waiter);
                if no_wait {
                    let (on_sync, syncing) = await_sync(&offers);
                    (wait, synced) = (on_sync, Some(syncing));
                }
                application.catch_up().await;
                pending_set.admit(offers, wait).await;
            }
            Ok(Some(Slice { count, synced, rest }))
        });
    }

    fn record(&mut self, slice: Option<Slice>) {
        let Some(Slice { count, synced, rest }) = slice else {
            self.was_untimely = true;
            return;
        };
        self.received += count;
        self.rest = (!rest.transactions.is_empty()).then_some(rest);
        self.syncing.extend(synced);
    }

    fn answer(&mut self, decided: AdmissionResult) -> Vec<Answer> {
        let AdmissionResult { committed, refused, .. } = decided;
        let mut answers = Vec::new();
        for (number, reason) in refused {
            self.answered += 1;
            answers.push(Answer::Refused(Refused { number, reason, pruned: false }));
        }
        self.await_certificates(committed);
        answers
    }

    fn await_certificates(&mut self, located: Vec<Located>) {
        for in_block in located.chunk_by(|a, b| a.position.height == b.position.height) {
            self.uncertified.entry(in_block[0].position.height).or_default().extend(in_block);
        }
    }

    /// The lowest block that transactions wait for is now certified.
    async fn confirm_lowest(&mut self) -> Result<Vec<Answer>, Status> {
        let (_, located) = self.uncertified.pop_first().unwrap_or_default();
        self.answered += located.len() as u64;
        let prove = self.mode.is_some_and(|mode| mode.prove);
        let mut answers = Vec::new();
        for group in by_block(located) {
            match receipts(&self.reader, &group, prove).await {
                Ok(committed) => answers.push(Answer::Committed(committed)),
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

fn await_sync(offers: &[Offer]) -> (Await, Syncing) {
    let numbers = offers.iter().map(|offer| offer.number).collect();
    let (on_sync, synced) = oneshot::channel();
    let syncing = async {
        synced.await.map_err(|_| Unavailable::Stopping)?;
        Ok(numbers)
    };
    (Await::Sync(on_sync), Box::pin(syncing))
}
