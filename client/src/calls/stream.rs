//! Submitting many transactions on one stream, with answers in the order of the input.

use std::{
    collections::{BTreeSet, VecDeque},
    pin::Pin,
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::Fuse};
use suprabft_proto::{self as proto, submit_stream_response as response};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout_at},
};
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::Streaming;

use super::window::{Slot, Window};
use crate::{
    Answer, Client, Error, Receipt, Verdict, Wait,
    connection::{Moment, Purpose, Replica, Tour},
    error::{Failure, check_answer},
    trust::ClaimedBlock,
};

const MESSAGE_BYTES: usize = 256 << 10;
/// What a transaction counts for in a message besides its bytes.
const TRANSACTION_OVERHEAD: usize = 32;
/// The most transactions that are taken from the input in one step.
const INPUT_CHUNK: usize = 256;
/// How many lists of answers may wait for the caller.
const OUTPUT_QUEUE: usize = 16;

impl Client {
    /// Submits every transaction of `input`, and yields one answer for each, in the same order. What
    /// a failed replica left unanswered is sent to the next. An error ends the stream.
    pub fn submit_stream(
        &self,
        input: impl Stream<Item = Bytes> + Send + 'static,
        wait: Wait,
    ) -> Pin<Box<dyn Stream<Item = Result<Answer, Error>> + Send>> {
        if let Err(error) = self.require_trust_or_consent() {
            return futures::stream::iter([Err(error)]).boxed();
        }
        let (output, answers) = mpsc::channel(OUTPUT_QUEUE);
        let submission = Submission {
            client: self.clone(),
            wait,
            input: input.ready_chunks(INPUT_CHUNK).boxed().fuse(),
            output: output.clone(),
            window: Window::default(),
        };
        tokio::spawn(async move {
            tokio::select! {
                () = submission.run() => {}
                () = output.closed() => {}
            }
        });
        ReceiverStream::new(answers).flat_map(futures::stream::iter).boxed()
    }
}

/// One call to one replica, which numbers what it is sent from 0.
struct Call {
    requests: mpsc::UnboundedSender<proto::SubmitStreamRequest>,
    /// A request without transactions.
    template: proto::SubmitStreamRequest,
    /// The position in the window of each transaction that was sent and is still there.
    positions: VecDeque<u64>,
    /// The replica's number for the first of those.
    first_number: u64,
}

impl Call {
    /// Sends the unanswered transactions from the position `first` on.
    fn send(&mut self, window: &mut Window, first: u64, replica: &Replica) {
        let now = Moment::now();
        let mut message = self.template.clone();
        let mut bytes = 0;
        let mut sent_at = None;
        for (position, slot) in window.unanswered_from(first) {
            let first_sent = *slot.first_sent.get_or_insert(now);
            let is_retry = slot.attempts > 0;
            slot.attempts += 1;
            // Those that were first sent together go together, so that none seems older than it is.
            if bytes >= MESSAGE_BYTES || sent_at.is_some_and(|at| at != first_sent.instant) {
                _ = self.requests.send(std::mem::replace(&mut message, self.template.clone()));
                bytes = 0;
            }
            if bytes == 0 {
                message.sending = Some(replica.clock.sending(first_sent, is_retry));
                sent_at = Some(first_sent.instant);
            }
            self.positions.push_back(position);
            message.transactions.push(slot.data.clone());
            bytes += slot.data.len() + TRANSACTION_OVERHEAD;
        }
        if bytes > 0 {
            _ = self.requests.send(message);
        }
    }

    /// The replica has not taken the transactions from this `number` on.
    fn take_back(&self, window: &mut Window, number: u64) {
        let skipped = number.saturating_sub(self.first_number);
        for position in self.positions.iter().skip(skipped.try_into().unwrap_or(usize::MAX)) {
            let slot = window.slot(*position);
            slot.attempts -= 1;
            if slot.attempts == 0 {
                slot.first_sent = None;
            }
        }
    }

    /// The position of the unanswered transaction that the replica knows as `number`.
    fn position(&self, window: &Window, number: u64) -> Result<u64, Failure> {
        let offset = number.checked_sub(self.first_number);
        match offset.and_then(|offset| self.positions.get(offset as usize)) {
            Some(position) if window.is_unanswered(*position) => Ok(*position),
            _ => Err(Failure::Lied("it answered a transaction twice, or one not sent".into())),
        }
    }

    fn positions(&self, window: &Window, numbers: &[u64]) -> Result<Vec<u64>, Failure> {
        numbers.iter().map(|number| self.position(window, *number)).collect()
    }

    fn forget_before(&mut self, start: u64) {
        while self.positions.pop_front_if(|position| *position < start).is_some() {
            self.first_number += 1;
        }
    }
}

struct Submission {
    client: Client,
    wait: Wait,
    input: Fuse<Pin<Box<dyn Stream<Item = Vec<Bytes>> + Send>>>,
    output: mpsc::Sender<Vec<Result<Answer, Error>>>,
    window: Window,
}

impl Submission {
    async fn run(mut self) {
        let replicas = self.client.replicas.clone();
        let mut tour = Tour::new(&replicas, Purpose::Write { bytes: 0 });
        while let Err(failure) = self.submit_to(&mut tour).await {
            let failure = match failure {
                // Nothing was on its way.
                Failure::Lost(why) if self.window.is_empty() && tour.replica().is_client_port() => {
                    Failure::Unreachable(why)
                }
                failure => failure,
            };
            if let Err(error) = tour.failed(failure).await {
                _ = self.output.send(vec![Err(error)]).await;
                return;
            }
        }
    }

    /// Goes on with the tour's present replica until it fails, or all is answered.
    async fn submit_to(&mut self, tour: &mut Tour<'_>) -> Result<(), Failure> {
        let replica = tour.replica();
        let deadline = tour.attempt_deadline();
        let mut rpc = timeout_at(deadline, replica.rpc_for_writing()).await??;
        let (requests, outgoing) = mpsc::unbounded_channel();
        let template = proto::SubmitStreamRequest {
            transactions: Vec::new(),
            no_wait: self.wait == Wait::Accepted,
            prove: self.client.verifies(),
            sending: None,
        };
        let mut call = Call { requests, template, positions: VecDeque::new(), first_number: 0 };
        let start = self.window.start();
        call.send(&mut self.window, start, replica);

        let opening = rpc.submit_stream(UnboundedReceiverStream::new(outgoing));
        let opened = timeout_at(deadline, opening).await?;
        let responses =
            opened.map_err(|status| self.note_end(replica, &call, status))?.into_inner();
        self.exchange(tour, call, responses, deadline).await.map_err(Failure::after_sending)
    }

    /// Sends input and records answers on a call that the replica has accepted.
    async fn exchange(
        &mut self,
        tour: &mut Tour<'_>,
        mut call: Call,
        mut responses: Streaming<proto::SubmitStreamResponse>,
        mut deadline: Instant,
    ) -> Result<(), Failure> {
        let replica = tour.replica();
        while !(self.input.is_done() && self.window.is_empty()) {
            let was_idle = self.window.is_empty();
            let takes_input = !self.input.is_done() && self.window.has_capacity();
            let mut progressed = was_idle;
            tokio::select! {
                biased;
                response = responses.message() => {
                    if was_idle {
                        tour.succeeded();
                    }
                    let response = response.map_err(|status| self.note_end(replica, &call, status));
                    let answer = response?.ok_or(Failure::Slow)?.answer;
                    let recording = self.record(replica, &call, answer);
                    progressed |= timeout_at(tour.attempt_deadline(), recording).await??;
                }
                chunk = self.input.next(), if takes_input => {
                    let first = self.window.end();
                    self.window.extend(chunk.unwrap_or_default());
                    call.send(&mut self.window, first, replica);
                }
                () = sleep_until(deadline), if !was_idle => return Err(Failure::Slow),
            }
            progressed |= self.pass_on().await;
            call.forget_before(self.window.start());
            if progressed {
                tour.succeeded();
                deadline = tour.attempt_deadline();
            }
        }
        Ok(())
    }

    /// Takes back what the replica is known not to have taken.
    fn note_end(&mut self, replica: &Replica, call: &Call, status: tonic::Status) -> Failure {
        let untaken = replica.clock.learn(&status);
        let failure = Failure::from(status);
        match (untaken, &failure) {
            (Some(number), _) => call.take_back(&mut self.window, number),
            (None, Failure::Unreachable(_)) => call.take_back(&mut self.window, 0),
            _ => {}
        }
        failure
    }

    /// Returns whether any transaction was answered.
    async fn record(
        &mut self,
        replica: &Replica,
        call: &Call,
        answer: Option<response::Answer>,
    ) -> Result<bool, Failure> {
        match answer {
            Some(response::Answer::Committed(committed)) => {
                let has_any = !committed.numbers.is_empty();
                self.record_receipts(replica, call, committed).await?;
                Ok(has_any)
            }
            Some(response::Answer::Accepted(response::Accepted { numbers })) => {
                check_answer(self.wait == Wait::Accepted, "it sent no receipt")?;
                for position in call.positions(&self.window, &numbers)? {
                    self.window.slot(position).verdict = Some(Verdict::Accepted);
                }
                Ok(!numbers.is_empty())
            }
            Some(response::Answer::Refused(response::Refused { number, reason, pruned })) => {
                let reason = suprabft_files::printable(reason.as_bytes());
                let slot = self.window.slot(call.position(&self.window, number)?);
                let verdict = match self.client.replicas.in_use().len() {
                    1 if pruned => Verdict::Pruned(reason),
                    1 => Verdict::Refused(reason),
                    // A refusal has no proof, so the others are asked too.
                    _ => second_opinion(&self.client, slot, self.wait).await?,
                };
                slot.verdict = Some(verdict);
                Ok(true)
            }
            None => Ok(false),
        }
    }

    async fn record_receipts(
        &mut self,
        replica: &Replica,
        call: &Call,
        committed: response::Committed,
    ) -> Result<(), Failure> {
        let response::Committed { height, block, numbers, indexes, proof, result, repeats } =
            committed;
        check_answer(numbers.len() == indexes.len(), "its receipts lack their indexes")?;
        let positions = call.positions(&self.window, &numbers)?;
        let mut verified = false;
        if let Some(trust) = &self.client.trust {
            let ids = positions.iter().map(|position| self.window.slot(*position).id);
            let mut claims = Vec::from_iter(ids.zip(indexes.iter().copied()));
            claims.dedup();
            let (ids, indexes): (Vec<_>, Vec<_>) = claims.into_iter().unzip();
            let claimed = ClaimedBlock { height, digest: &block, indexes: &indexes };
            verified =
                trust.check_receipts(replica, &ids, claimed, (proof, result)).await?.is_some();
        }
        let block = block[..].try_into()?;
        let repeats = BTreeSet::from_iter(repeats);
        for ((position, index), number) in positions.into_iter().zip(indexes).zip(numbers) {
            let slot = self.window.slot(position);
            let repeat = repeats.contains(&number);
            let receipt = Receipt { id: slot.id, height, index, block, verified, repeat };
            slot.verdict = Some(Verdict::Committed(receipt));
        }
        Ok(())
    }

    /// Hands the answered front of the window to the caller. Returns whether there was any.
    async fn pass_on(&mut self) -> bool {
        let answers: Vec<_> = std::iter::from_fn(|| self.window.pop()).map(Ok).collect();
        !answers.is_empty() && self.output.send(answers).await.is_ok()
    }
}

async fn second_opinion(client: &Client, slot: &Slot, wait: Wait) -> Result<Verdict, Failure> {
    match client.submit_since(slot.data.clone(), wait, slot.first_sent).await {
        Ok(Some(receipt)) if wait == Wait::Committed => Ok(Verdict::Committed(receipt)),
        Ok(_) => Ok(Verdict::Accepted),
        Err(Error::Refused(reason)) => Ok(Verdict::Refused(reason)),
        Err(Error::Pruned(reason)) => Ok(Verdict::Pruned(reason)),
        // Its own words would say that nothing was sent.
        Err(Error::Unreachable(why)) => Err(Failure::Lost(why)),
        Err(other) => Err(Failure::Busy(other.to_string())),
    }
}
