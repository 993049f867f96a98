//! The thread that runs the rules. Each turn takes what has arrived, syncs once, and then sends.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use suprabft_crypto::codec::Codec;
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, mpsc, oneshot},
    time::{Instant, timeout},
};

use super::{queue::Queue, store::Store};
use crate::{
    error::Error,
    ids::{AcceptorId, InstanceName, LearnerId},
    link::wall_clock,
    rules::{Acceptor, Body, Certificate, Message, Recipient, Refusal},
    value::Value,
};

const INPUTS_PER_TURN: usize = 512;
/// The wall clock may jump, and clients may give up.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

pub type Reply = oneshot::Sender<Result<Certificate, Refusal>>;

/// Each holds one of its caller's permits until it has been handled, which bounds their number.
pub enum Input {
    Message(AcceptorId, Message, OwnedSemaphorePermit),
    Question(Question, OwnedSemaphorePermit),
    Stop,
}

/// A client's wait for a decision, after its proposal if it has one.
pub struct Question {
    pub instance: InstanceName,
    pub learner: LearnerId,
    pub value: Option<Value>,
    pub reply: Reply,
}

pub struct Driver {
    acceptor: Acceptor,
    store: Store,
    queues: BTreeMap<AcceptorId, Arc<Queue>>,
    open_instances: Arc<AtomicU64>,
    waiting: HashMap<(InstanceName, LearnerId), Vec<Reply>>,
}

impl Driver {
    pub fn new(
        acceptor: Acceptor,
        store: Store,
        queues: BTreeMap<AcceptorId, Arc<Queue>>,
        open_instances: Arc<AtomicU64>,
    ) -> Self {
        Self { acceptor, store, queues, open_instances, waiting: HashMap::new() }
    }

    /// It ends when it is told to, or with the first read or write that fails.
    pub fn run(
        mut self,
        mut inputs: mpsc::UnboundedReceiver<Input>,
        runtime: &Handle,
    ) -> Result<(), Error> {
        let mut next_sweep = Instant::now();
        loop {
            let until_wake = self.acceptor.next_wake().map(|at| at.saturating_sub(wall_clock()));
            let sleep = until_wake.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP);
            let mut arrived = Vec::new();
            let receive =
                async { timeout(sleep, inputs.recv_many(&mut arrived, INPUTS_PER_TURN)).await };
            let is_abandoned = runtime.block_on(receive) == Ok(0);
            if is_abandoned || arrived.iter().any(|input| matches!(input, Input::Stop)) {
                return Ok(());
            }
            self.turn(arrived)?;
            if Instant::now() >= next_sweep {
                self.forget_departed_clients();
                next_sweep = Instant::now() + LONGEST_SLEEP;
            }
        }
    }

    fn turn(&mut self, inputs: Vec<Input>) -> Result<(), Error> {
        let mut questions = Vec::new();
        for input in inputs {
            match input {
                Input::Message(sender, message, _permit) => {
                    self.acceptor.receive(sender, message, wall_clock(), &self.store)?;
                }
                Input::Question(question, _permit) => questions.extend(self.admit(question)?),
                Input::Stop => {}
            }
        }
        self.acceptor.tick(wall_clock());

        let messages = self.acceptor.take_effects().persist(|records| self.store.sync(records))?;
        self.open_instances.store(self.acceptor.open_instances() as u64, Relaxed);
        for (recipient, message) in messages {
            self.send(recipient, &message);
            // Each new proof is broadcast.
            if let Body::Proof(proof) = message.body {
                let waiting = self.waiting.remove(&(message.instance, proof.vote.learner));
                for reply in waiting.unwrap_or_default() {
                    _ = reply.send(Ok(proof.clone()));
                }
            }
        }
        for Question { instance, learner, reply, .. } in questions {
            match self.acceptor.proof(&instance, learner, &self.store)? {
                Some(proof) => _ = reply.send(Ok(proof)),
                None => self.waiting.entry((instance, learner)).or_default().push(reply),
            }
        }
        Ok(())
    }

    /// `None` if its value is refused.
    fn admit(&mut self, mut question: Question) -> Result<Option<Question>, Error> {
        let Some(value) = question.value.take() else { return Ok(Some(question)) };
        match self.acceptor.propose(&question.instance, value, wall_clock(), &self.store)? {
            Some(refusal) => {
                _ = question.reply.send(Err(refusal));
                Ok(None)
            }
            None => Ok(Some(question)),
        }
    }

    fn send(&self, recipient: Recipient, message: &Message) {
        let encoding = Bytes::from(message.encode());
        for (peer, queue) in &self.queues {
            if recipient == Recipient::Others || recipient == Recipient::One(*peer) {
                queue.push(encoding.clone());
            }
        }
    }

    fn forget_departed_clients(&mut self) {
        self.waiting.retain(|_, replies| {
            replies.retain(|reply| !reply.is_closed());
            !replies.is_empty()
        });
    }
}
