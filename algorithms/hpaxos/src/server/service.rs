//! The acceptor's RPCs, which turn calls into inputs for its driver.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use suprabft_crypto::{PublicKey, codec::Codec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tonic::{Request, Response, Status, Streaming};

use super::{
    driver::{Input, Question},
    outbound::Peer,
};
use crate::{
    ids::{AcceptorId, InstanceName},
    link::{
        proto::{
            Closing, Decision, Envelope, LearnRequest, ProposeRequest, StatusReply, StatusRequest,
            acceptor_server::Acceptor,
        },
        wall_clock,
    },
    rules::{Message, Refusal},
    trust::Trust,
    value::Value,
};

/// So many of one key's may wait for the driver. A flood then holds up others by no more than these.
const INPUTS_PER_CALLER: usize = 64;

/// Among the extensions of each call.
#[derive(Clone)]
pub struct Caller {
    key: PublicKey,
    share: Arc<Semaphore>,
}

impl Caller {
    pub fn new(key: PublicKey) -> Self {
        Self { key, share: Arc::new(Semaphore::new(INPUTS_PER_CALLER)) }
    }

    fn of<T>(call: &Request<T>) -> Self {
        call.extensions().get::<Self>().expect("the port names each caller").clone()
    }

    async fn take_permit(&self) -> OwnedSemaphorePermit {
        self.share.clone().acquire_owned().await.expect("it is never closed")
    }
}

pub struct Service {
    pub trust: Arc<Trust>,
    pub inputs: mpsc::UnboundedSender<Input>,
    pub peers: BTreeMap<AcceptorId, Arc<Peer>>,
    pub open_instances: Arc<AtomicU64>,
}

impl Service {
    async fn ask(
        &self,
        caller: Caller,
        instance: &str,
        learner: &str,
        value: Option<Value>,
    ) -> Result<Response<Decision>, Status> {
        let instance = InstanceName::new(instance).map_err(malformed)?;
        let learner = self.trust.learner(learner).map_err(|_| malformed("no such learner"))?;
        let (reply, answer) = oneshot::channel();
        let question = Question { instance: instance.clone(), learner, value, reply };
        let permit = caller.take_permit().await;
        self.inputs.send(Input::Question(question, permit)).map_err(stopping)?;
        match answer.await.map_err(stopping)? {
            Ok(proof) => Ok(Response::new(Decision { proof: (instance, proof).encode().into() })),
            Err(Refusal::Unacceptable(why)) => Err(malformed(why)),
            Err(Refusal::OverQuota) => {
                Err(Status::failed_precondition("the party has its quota of open instances"))
            }
        }
    }
}

#[tonic::async_trait]
impl Acceptor for Service {
    async fn propose(&self, call: Request<ProposeRequest>) -> Result<Response<Decision>, Status> {
        let caller = Caller::of(&call);
        let ProposeRequest { instance, learner, value } = call.into_inner();
        // A copy, so that an open instance does not hold on to the connection's buffer.
        let value = Value::decode(value.to_vec()).map_err(malformed)?;
        self.ask(caller, &instance, &learner, Some(value)).await
    }

    async fn learn(&self, call: Request<LearnRequest>) -> Result<Response<Decision>, Status> {
        let caller = Caller::of(&call);
        let LearnRequest { instance, learner } = call.into_inner();
        self.ask(caller, &instance, &learner, None).await
    }

    async fn status(&self, _: Request<StatusRequest>) -> Result<Response<StatusReply>, Status> {
        let time = wall_clock().as_micros() as u64;
        Ok(Response::new(StatusReply { time, open_instances: self.open_instances.load(Relaxed) }))
    }

    async fn send(&self, call: Request<Streaming<Envelope>>) -> Result<Response<Closing>, Status> {
        let caller = Caller::of(&call);
        let sender = self.trust.acceptor_with(&caller.key);
        let Some((sender, peer)) = sender.and_then(|sender| self.peers.get_key_value(&sender))
        else {
            return Err(Status::permission_denied("only other acceptors may send messages"));
        };
        peer.called.notify_waiters();
        let mut envelopes = call.into_inner();
        while let Some(Envelope { message }) = envelopes.message().await? {
            let message = Message::decode(message.to_vec()).map_err(malformed)?;
            let permit = caller.take_permit().await;
            self.inputs.send(Input::Message(*sender, message, permit)).map_err(stopping)?;
        }
        Ok(Response::new(Closing {}))
    }
}

fn malformed(why: impl ToString) -> Status {
    Status::invalid_argument(why.to_string())
}

fn stopping<E>(_: E) -> Status {
    Status::unavailable("it is stopping")
}

#[cfg(test)]
mod tests {
    use std::{iter, path::Path};

    use futures::FutureExt;
    use suprabft_crypto::{Ed25519, SecretKey, Signer};

    use super::{Arc, Caller, INPUTS_PER_CALLER, Input, Service, Trust, mpsc};

    #[test]
    fn a_flood_puts_only_its_callers_share_ahead_of_another_caller() {
        let [own, flooder, other] = [1, 2, 3].map(|seed| SecretKey::from_seed([seed; 32]).public());
        let file = format!(
            "acceptors.a.key = '{own}'
             learners.x.quorums = 'a'
             safe = [{{ among = ['x'], sets = 'a' }}]"
        );
        let trust = Trust::with_scheme(Path::new("test"), &file, Arc::new(Ed25519::default()));
        let (inputs, mut arrivals) = mpsc::unbounded_channel();
        let (peers, open_instances) = Default::default();
        let service = Service { trust: Arc::new(trust.unwrap()), inputs, peers, open_instances };

        let flood = iter::repeat_n((Caller::new(flooder), "flood"), 3 * INPUTS_PER_CALLER);
        let mut calls = Vec::new();
        for (caller, instance) in flood.chain([(Caller::new(other), "other")]) {
            let mut call = Box::pin(service.ask(caller, instance, "x", None));
            assert!(call.as_mut().now_or_never().is_none());
            calls.push(call);
        }

        let waiting = Vec::from_iter(iter::from_fn(|| arrivals.try_recv().ok()));
        let is_others = |input: &Input| matches!(input, Input::Question(it, _) if it.instance.to_string() == "other");
        assert_eq!(waiting.iter().position(is_others), Some(INPUTS_PER_CALLER));
    }
}
