//! Submitting many transactions on one stream, with answers in the order of the input.

use std::{collections::VecDeque, pin::Pin};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::Fuse};
use suprabft_proto::{self as proto, submit_stream_response as response};
use tokio::{
    sync::mpsc,
    time::{sleep_until, timeout_at},
};
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};

use crate::{
    Client, Error, Receipt, TxId,
    calls::submit::check_size,
    connection::{
        failover::{Purpose, Tour},
        replica::Replica,
    },
    error::{Failure, believe},
};

/// What may be unanswered at once, and is therefore kept to be sent again.
const WINDOW_BYTES: usize = 24 << 20;
const SLOT_BYTES: usize = 256;
const MESSAGE_BYTES: usize = 256 << 10;

/// What to wait for before a transaction is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    Committed,
    /// Until one replica has synced it. That replica then offers it until it commits.
    Accepted,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    Committed(Receipt),
    Accepted,
    Refused(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    pub id: TxId,
    pub verdict: Verdict,
}

struct Slot {
    id: TxId,
    data: Bytes,
    verdict: Option<Verdict>,
}

/// The transactions that are not yet passed on to the caller, in order.
#[derive(Default)]
struct Window {
    slots: VecDeque<Slot>,
    /// How many have left the front.
    passed: u64,
    bytes: usize,
}

/// One call to one replica, which numbers what it is sent from 0.
struct Call {
    requests: mpsc::UnboundedSender<proto::SubmitStreamRequest>,
    template: proto::SubmitStreamRequest,
    /// The input number of each transaction that was sent and is still in the window.
    sent: VecDeque<u64>,
    forgotten: u64,
}

impl Call {
    /// Sends the unanswered transactions from slot `from` on.
    fn send(&mut self, window: &Window, from: usize) {
        let (mut message, mut bytes) = (self.template.clone(), 0);
        let numbered = (window.passed + from as u64..).zip(window.slots.range(from..));
        for (number, slot) in numbered.filter(|(_, slot)| slot.verdict.is_none()) {
            self.sent.push_back(number);
            message.transactions.push(slot.data.clone());
            bytes += slot.data.len() + 32;
            if bytes >= MESSAGE_BYTES {
                _ = self.requests.send(std::mem::replace(&mut message, self.template.clone()));
                bytes = 0;
            }
        }
        if bytes > 0 {
            _ = self.requests.send(message);
        }
    }

    /// The place in the window of what this call knows as `number`.
    fn slot(&self, window: &Window, number: u64) -> Result<usize, Failure> {
        let input = number.checked_sub(self.forgotten).and_then(|at| self.sent.get(at as usize));
        let at = input.and_then(|input| input.checked_sub(window.passed)).map(|at| at as usize);
        let open = at.filter(|at| window.slots[*at].verdict.is_none());
        open.ok_or_else(|| Failure::Lied("it answered a transaction twice, or one not sent".into()))
    }
}

struct Submission {
    client: Client,
    wait: Wait,
    input: Fuse<Pin<Box<dyn Stream<Item = Vec<Bytes>> + Send>>>,
    output: mpsc::Sender<Vec<Result<Answer, Error>>>,
    window: Window,
}

impl Client {
    /// Submits every transaction of `input`, and yields one answer for each, in the same order. What
    /// a failed replica left unanswered is sent to the next. An error ends the stream.
    pub fn submit_stream(
        &self,
        input: impl Stream<Item = Bytes> + Send + 'static,
        wait: Wait,
    ) -> Pin<Box<dyn Stream<Item = Result<Answer, Error>> + Send>> {
        let (output, answers) = mpsc::channel(16);
        let input = input.ready_chunks(256).boxed().fuse();
        let window = Window::default();
        let submission =
            Submission { client: self.clone(), wait, input, output: output.clone(), window };
        tokio::spawn(async move {
            tokio::select! {
                () = submission.run() => {}
                () = output.closed() => {}
            }
        });
        ReceiverStream::new(answers).flat_map(futures::stream::iter).boxed()
    }
}

impl Submission {
    async fn run(mut self) {
        let client = self.client.clone();
        let mut tour = Tour::new(&client, Purpose::Write { bytes: 0 });
        while let Err(failure) = self.submit_to(&mut tour).await {
            let failure = match failure {
                // Nothing was on its way.
                Failure::Lost(why) if self.window.slots.is_empty() => Failure::Unreachable(why),
                failure => failure,
            };
            if let Err(error) = tour.failed(failure).await {
                _ = self.output.send(vec![Err(error)]).await;
                return;
            }
        }
    }

    async fn submit_to(&mut self, tour: &mut Tour<'_>) -> Result<(), Failure> {
        let replica = tour.replica();
        let (requests, outgoing) = mpsc::unbounded_channel();
        let (no_wait, prove) = (self.wait == Wait::Accepted, self.client.verifies());
        let template = proto::SubmitStreamRequest { transactions: Vec::new(), no_wait, prove };
        let mut call = Call { requests, template, sent: VecDeque::new(), forgotten: 0 };
        call.send(&self.window, 0);

        let (mut rpc, mut patience) = (replica.rpc(), tour.patience_ends());
        let opened =
            timeout_at(patience, rpc.submit_stream(UnboundedReceiverStream::new(outgoing)));
        let mut responses = opened.await??.into_inner();
        while !(self.input.is_done() && self.window.slots.is_empty()) {
            let was_idle = self.window.slots.is_empty();
            let has_room = !self.input.is_done() && self.window.bytes < WINDOW_BYTES;
            let mut progressed = was_idle;
            tokio::select! {
                biased;
                response = responses.message() => {
                    if was_idle {
                        tour.succeeded();
                    }
                    let answer = response?.ok_or(Failure::Slow)?.answer;
                    let recorded = timeout_at(tour.patience_ends(), self.record(replica, &call, answer));
                    progressed |= recorded.await??;
                }
                chunk = self.input.next(), if has_room => {
                    let from = self.window.slots.len();
                    chunk.into_iter().flatten().for_each(|data| self.window.push(data));
                    call.send(&self.window, from);
                }
                () = sleep_until(patience), if !was_idle => return Err(Failure::Slow),
            }
            if self.pass_on(&mut call).await || progressed {
                tour.succeeded();
                patience = tour.patience_ends();
            }
        }
        Ok(())
    }

    /// Returns whether any transaction was answered.
    async fn record(
        &mut self,
        replica: &Replica,
        call: &Call,
        answer: Option<response::Answer>,
    ) -> Result<bool, Failure> {
        let window = &mut self.window;
        let slots = |window: &Window, numbers: &[u64]| -> Result<Vec<_>, _> {
            numbers.iter().map(|number| call.slot(window, *number)).collect()
        };
        match answer {
            Some(response::Answer::Committed(committed)) => {
                let response::Committed { height, block, numbers, indexes, proof } = committed;
                believe(numbers.len() == indexes.len(), "its receipts lack their indexes")?;
                let slots = slots(window, &numbers)?;
                let mut ids: Vec<_> = slots.iter().map(|at| window.slots[*at].id).collect();
                ids.dedup();
                self.client.check_receipts(replica, &ids, (height, &block), proof).await?;
                let block = block[..].try_into()?;
                for (at, index) in slots.into_iter().zip(indexes) {
                    let slot = &mut window.slots[at];
                    let receipt = Receipt { id: slot.id, height, index, block };
                    slot.verdict = Some(Verdict::Committed(receipt));
                }
                Ok(!ids.is_empty())
            }
            Some(response::Answer::Accepted(response::Accepted { numbers })) => {
                believe(self.wait == Wait::Accepted, "it sent no receipt")?;
                for at in slots(window, &numbers)? {
                    window.slots[at].verdict = Some(Verdict::Accepted);
                }
                Ok(!numbers.is_empty())
            }
            Some(response::Answer::Refused(response::Refused { number, reason })) => {
                let at = call.slot(window, number)?;
                let (reason, data) =
                    (suprabft_files::printable(reason.as_bytes()), window.slots[at].data.clone());
                window.slots[at].verdict = Some(match self.client.0.replicas.in_use {
                    1 => Verdict::Refused(reason),
                    // A refusal has no proof, so the others are asked too.
                    _ => second_opinion(&self.client, data, self.wait).await?,
                });
                Ok(true)
            }
            None => Ok(false),
        }
    }

    /// Hands the answered front of the window to the caller. Returns whether there was any.
    async fn pass_on(&mut self, call: &mut Call) -> bool {
        let answers: Vec<_> = std::iter::from_fn(|| self.window.pop()).map(Ok).collect();
        while call.sent.pop_front_if(|number| *number < self.window.passed).is_some() {
            call.forgotten += 1;
        }
        !answers.is_empty() && self.output.send(answers).await.is_ok()
    }
}

async fn second_opinion(client: &Client, data: Bytes, wait: Wait) -> Result<Verdict, Failure> {
    let answer = match wait {
        Wait::Committed => client.submit(data).await.map(Verdict::Committed),
        Wait::Accepted => client.submit_no_wait(data).await.map(|_| Verdict::Accepted),
    };
    answer.or_else(|error| match error {
        Error::Refused(reason) => Ok(Verdict::Refused(reason)),
        other => Err(Failure::Busy(other.to_string())),
    })
}

impl Window {
    fn push(&mut self, data: Bytes) {
        let verdict = check_size(&data).err().map(Verdict::Refused);
        self.bytes += data.len() + SLOT_BYTES;
        self.slots.push_back(Slot { id: TxId::of(&data), data, verdict });
    }

    fn pop(&mut self) -> Option<Answer> {
        let Slot { id, data, verdict } = self.slots.pop_front_if(|slot| slot.verdict.is_some())?;
        self.bytes -= data.len() + SLOT_BYTES;
        self.passed += 1;
        verdict.map(|verdict| Answer { id, verdict })
    }
}
