//! Taking transactions and epoch changes from clients, and answering with receipts.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future::BoxFuture, stream::FuturesOrdered};
use suprabft_chain::{
    Epoch, Height, MAX_BATCH_TRANSACTIONS, MAX_TRANSACTION_BYTES, SignedChange, TxId,
};
use suprabft_consensus::{Input, supply};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{
    SubmitChangeRequest, SubmitRequest, SubmitResponse, SubmitStreamRequest, SubmitStreamResponse,
    submit_change_request,
    submit_stream_response::{Accepted, Answer, Refused},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tonic::{Code, Status, Streaming};

use super::{
    ask_application, broken, read,
    receipts::{by_block, receipt},
    stopping,
};
use crate::{
    observe::diagnosis,
    pipeline::intake::{Await, Inbox, Landed, Offer, charge},
    shared::Shared,
};

/// A stream is not read while this many of its transactions are unanswered.
const MAX_UNANSWERED: u64 = 32_768;

pub fn too_large() -> Status {
    let limit = MAX_TRANSACTION_BYTES;
    Status::invalid_argument(format!(
        "a transaction has at most {limit} bytes, and a request 4 MiB"
    ))
}

/// Some transactions of one call, sorted by what must be done with them.
#[derive(Default)]
struct Sorted {
    committed: Landed,
    refused: Vec<Refused>,
    offers: Vec<Offer>,
}

impl Sorted {
    async fn new(
        shared: &Arc<Shared>,
        first: u64,
        transactions: Vec<Bytes>,
    ) -> Result<Self, Status> {
        let bytes = transactions.iter().map(|data| charge(data)).sum();
        let sort = move |shared: &Shared| Self::sort(shared, first, transactions);
        let sorted = if shared.execution.is_built_in {
            shared.weighing(bytes, sort).await
        } else {
            ask_application(shared, &shared.execution.check_threads, sort).await?
        };
        let sorted = sorted.map_err(|error| broken(shared, error))?;
        if shared.intake.is_draining() && !sorted.offers.is_empty() {
            return Err(Status::unavailable(diagnosis::DRAINING));
        }
        Ok(sorted)
    }

    fn sort(
        shared: &Shared,
        first: u64,
        transactions: Vec<Bytes>,
    ) -> suprabft_storage::Result<Self> {
        let limit = shared.verifier.read().epoch().parameters.max_transaction_bytes as usize;
        let ids: Vec<_> = transactions.iter().map(|data| TxId::of(data)).collect();
        let found = shared.chain.index.positions(&ids)?;
        let mut sorted = Self::default();
        for ((number, data), (id, position)) in
            (first..).zip(transactions).zip(ids.into_iter().zip(found))
        {
            let check = || match data.len() {
                0 => Err("the transaction is empty; it must have at least 1 byte".to_owned()),
                n if n > limit => {
                    Err(format!("the transaction has {n} bytes, and the limit is {limit}"))
                }
                _ => shared.execution.check(&data),
            };
            match position.ok_or_else(check) {
                Ok(position) => sorted.committed.push((position, number)),
                Err(Err(reason)) => sorted.refused.push(Refused { number, reason }),
                // A copy, since a slice would keep its whole request in memory.
                Err(Ok(())) => {
                    sorted.offers.push(Offer { number, id, data: Bytes::copy_from_slice(&data) })
                }
            }
        }
        Ok(sorted)
    }

    fn charge(&self) -> usize {
        self.offers.iter().map(|offer| charge(&offer.data)).sum()
    }
}

pub async fn one(shared: &Arc<Shared>, request: SubmitRequest) -> Result<SubmitResponse, Status> {
    let SubmitRequest { data, no_wait, prove } = request;
    let mut sorted = Sorted::new(shared, 0, vec![data.clone()]).await?;
    if let Some(Refused { reason, .. }) = sorted.refused.pop() {
        return Err(Status::invalid_argument(reason));
    }
    let id = sorted.offers.first().map_or_else(|| TxId::of(&data), |offer| offer.id).into();
    drop(data);
    if sorted.committed.is_empty() {
        let room = shared.intake.try_reserve(sorted.charge());
        let room = room
            .filter(|_| shared.intake.can_seal() && !shared.execution.lags(shared))
            .ok_or_else(|| {
                Status::resource_exhausted("this replica has all the work it can hold; try again")
            })?;
        if no_wait {
            let (on_sync, synced) = oneshot::channel();
            shared.intake.admit(sorted.offers, room, Await::Sync(on_sync));
            return synced
                .await
                .map(|()| SubmitResponse { id, receipt: None })
                .map_err(|_| stopping());
        }
        let (inbox, mut landed) = mpsc::unbounded_channel();
        shared.intake.admit(sorted.offers, room, Await::Commit(Arc::new(inbox)));
        sorted.committed = landed.recv().await.ok_or_else(stopping)?;
    }
    let (_, receipt) = receipt(shared, sorted.committed[0].0, prove).await?;
    Ok(SubmitResponse { id, receipt: Some(receipt) })
}

/// One call of `SubmitStream`.
struct Call {
    shared: Arc<Shared>,
    /// Until the client has finished.
    requests: Option<Streaming<SubmitStreamRequest>>,
    /// `no_wait` and `prove`, from the first message.
    mode: Option<(bool, bool)>,
    received: u64,
    answered: u64,
    inbox: Inbox,
    landed: mpsc::UnboundedReceiver<Landed>,
    /// The one message that is waiting for room in the pool.
    /// It is a task, so that a client that stops reading cannot sit on room that it was granted.
    admitting: JoinSet<()>,
    syncing: FuturesOrdered<BoxFuture<'static, Option<Vec<u64>>>>,
}

pub fn many(
    shared: Arc<Shared>,
    requests: Streaming<SubmitStreamRequest>,
) -> impl Stream<Item = Result<SubmitStreamResponse, Status>> {
    let (inbox, landed) = mpsc::unbounded_channel();
    let mut call = Call {
        shared,
        requests: Some(requests),
        mode: None,
        received: 0,
        answered: 0,
        inbox: Arc::new(inbox),
        landed,
        admitting: JoinSet::new(),
        syncing: FuturesOrdered::new(),
    };
    async_stream::try_stream! {
        while call.requests.is_some() || call.answered < call.received {
            for answer in call.step().await? {
                yield SubmitStreamResponse { answer: Some(answer) };
            }
        }
    }
}

impl Call {
    async fn step(&mut self) -> Result<Vec<Answer>, Status> {
        let has_room = self.admitting.is_empty() && self.received - self.answered < MAX_UNANSWERED;
        let requests = self.requests.as_mut().filter(|_| has_room);
        tokio::select! {
            biased;
            Some(landed) = self.landed.recv() => self.confirm(landed).await,
            Some(numbers) = self.syncing.next() => {
                let numbers = numbers.ok_or_else(stopping)?;
                self.answered += numbers.len() as u64;
                Ok(vec![Answer::Accepted(Accepted { numbers })])
            }
            Some(_) = self.admitting.join_next() => Ok(Vec::new()),
            Some(request) = async { Some(requests?.message().await) } => match request {
                Ok(Some(request)) => self.take(request).await,
                Ok(None) => {
                    self.requests = None;
                    Ok(Vec::new())
                }
                Err(status) if status.code() == Code::OutOfRange => Err(too_large()),
                Err(status) => Err(status),
            },
        }
    }

    async fn take(&mut self, request: SubmitStreamRequest) -> Result<Vec<Answer>, Status> {
        let SubmitStreamRequest { transactions, no_wait, prove } = request;
        if transactions.len() > MAX_BATCH_TRANSACTIONS {
            let rule = format!("a message holds at most {MAX_BATCH_TRANSACTIONS} transactions");
            return Err(Status::invalid_argument(rule));
        }
        let (no_wait, _) = *self.mode.get_or_insert((no_wait, prove));
        let first = self.received;
        self.received += transactions.len() as u64;
        let sorted = Sorted::new(&self.shared, first, transactions).await?;
        let (bytes, Sorted { committed, refused, offers }) = (sorted.charge(), sorted);
        if !offers.is_empty() {
            let wait =
                if no_wait { self.await_sync(&offers) } else { Await::Commit(self.inbox.clone()) };
            let shared = self.shared.clone();
            self.admitting.spawn(async move {
                shared.execution.catch_up(&shared).await;
                shared.intake.until_can_seal().await;
                shared.intake.admit(offers, shared.intake.reserve(bytes).await, wait);
            });
        }
        self.answered += refused.len() as u64;
        let confirmed = self.confirm(committed).await?;
        Ok(refused.into_iter().map(Answer::Refused).chain(confirmed).collect())
    }

    fn await_sync(&mut self, offers: &[Offer]) -> Await {
        let numbers = offers.iter().map(|offer| offer.number).collect();
        let (on_sync, synced) = oneshot::channel();
        self.syncing.push_back(Box::pin(async { synced.await.ok().map(|()| numbers) }));
        Await::Sync(on_sync)
    }

    async fn confirm(&mut self, landed: Landed) -> Result<Vec<Answer>, Status> {
        self.answered += landed.len() as u64;
        let prove = self.mode.is_some_and(|(_, prove)| prove);
        by_block(self.shared.clone(), landed, prove).map_ok(Answer::Committed).try_collect().await
    }
}

/// Returns the height at which the change ended its epoch. Submitting it again does no harm.
pub async fn change(shared: &Arc<Shared>, request: SubmitChangeRequest) -> Result<Height, Status> {
    let layout = request.protocol.map(|submit_change_request::Protocol::Moonshot(layout)| layout);
    let signed = SignedChange::decode(layout.unwrap_or_default())
        .map_err(|why| Status::invalid_argument(format!("the change is malformed: {why}")))?;
    let (change, verifier) = (signed.change.clone(), shared.verifier.read().clone());
    if change.epoch > verifier.epoch().number || change.epoch == Epoch(0) {
        let verified = shared
            .aside(move |_| verifier.verify(supply::Message::Change(signed.into()).into()))
            .await;
        let refused = |why| Status::failed_precondition(format!("the change is refused: {why}"));
        shared
            .driver
            .urgent(Input::Message(shared.signer.public(), verified.map_err(refused)?))
            .await;
    }
    let ending = change.epoch.minus(1);
    loop {
        let next = shared.chain.height().next();
        match read(shared, move |shared| shared.chain.store.epoch_proof(ending)).await? {
            Some(proof) if proof.change == change => return Ok(proof.commit.header.height),
            Some(_) => {
                let stale = format!(
                    "the change is stale: another has ended epoch {ending}; draft it again"
                );
                return Err(Status::failed_precondition(stale));
            }
            None => shared.chain.reach(next).await,
        }
    }
}
