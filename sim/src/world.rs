//! The simulator's driver: a queue of things that are due, in order of time.

use std::{collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use suprabft_consensus::*;
use suprabft_crypto::{Scheme, Signer, codec::Codec};

use crate::{
    Stop, Vice,
    byzantine::Traitor,
    coverage::Coverage,
    network::{Network, up_to},
    node::{Job, Node, Process},
    oracle::Oracle,
    scheme,
    trace::Trace,
};

const MAX_IN_FLIGHT: usize = 2_000_000;
const MAX_STEPS: u64 = 200_000_000;

#[derive(Clone, Debug, Default)]
pub struct Setup {
    pub seed: u64,
    /// One for each key; 0 makes an observer. Node `i` has key `i`.
    pub weights: Vec<u64>,
    /// Keys that a second node runs too. Those nodes are numbered after the others.
    pub twins: Vec<usize>,
    pub traitors: Vec<(usize, Vec<Vice>)>,
    pub delay: Duration,
    /// A write takes up to this long.
    pub disk_time: Duration,
    /// Ed25519 in place of the stand-in, and every message through its byte layout.
    pub realistic: bool,
    pub trace: bool,
}

#[derive(Clone)]
pub enum Arrival {
    Message(usize, Rc<Message>),
    Transaction(Bytes),
    Connected(usize),
    Lost(usize),
    /// These two are for one life of the node only.
    Alarm(u32),
    Written(u32),
}

pub struct World {
    pub now: Duration,
    pub(crate) setup: Setup,
    pub(crate) rng: Rng,
    pub(crate) genesis: Genesis,
    pub(crate) scheme: Arc<dyn Scheme>,
    pub(crate) signers: Vec<Arc<dyn Signer>>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) network: Network,
    pub(crate) oracle: Oracle,
    pub(crate) coverage: Coverage,
    pub trace: Trace,
    /// Messages sent, and in a realistic run their bytes.
    pub(crate) traffic: (u64, u64),
    due: BTreeMap<(Duration, u64), (usize, Arrival)>,
    scheduled: u64,
}

/// Names sort as the keys do, so that in epoch 0 node `i` has seat `i`.
pub(crate) fn committee(signers: &[Arc<dyn Signer>], weights: &[u64]) -> Arc<Committee> {
    let seated = signers.iter().zip(weights).enumerate().filter(|(_, (_, weight))| **weight > 0);
    let validators = seated.map(|(i, (s, w))| Validator {
        name: format!("{i:03}"),
        key: s.public(),
        weight: Weight(*w),
    });
    Arc::new(Committee::new(validators.collect()).expect("the scenario has a valid committee"))
}

impl World {
    /// No node is running yet.
    pub fn new(setup: Setup) -> Self {
        let (scheme, signers) = scheme::keys(setup.weights.len(), setup.realistic);
        let committee = committee(&signers, &setup.weights);
        let genesis =
            Genesis { chain_id: "sim".into(), committee, parameters: Parameters::default() };
        let keys = (0..signers.len()).chain(setup.twins.iter().copied());
        let node = |key: usize| {
            let vices = setup.traitors.iter().find(|(traitor, _)| *traitor == key);
            let traitor = vices.map(|(_, vices)| Traitor::new(signers[key].clone(), vices.clone()));
            let honest = traitor.is_none() && !setup.twins.contains(&key);
            Node { honest, traitor, ..Node::new(signers[key].clone(), &genesis) }
        };
        let nodes: Vec<_> = keys.map(node).collect();
        Self {
            now: Duration::ZERO,
            rng: Rng::with_seed(setup.seed),
            oracle: Oracle::new(
                &genesis,
                nodes.iter().filter(|n| !n.honest).map(|n| n.signer.public()),
            ),
            network: Network { delay: setup.delay, ..Network::default() },
            coverage: Coverage::default(),
            trace: Trace::new(setup.trace),
            traffic: (0, 0),
            due: BTreeMap::new(),
            scheduled: 0,
            setup,
            genesis,
            scheme,
            signers,
            nodes,
        }
    }

    /// The first thing that the oracle saw go wrong. Time stops with it.
    pub fn violation(&self) -> Option<&str> {
        self.oracle.violation.as_deref()
    }

    pub fn height(&self, node: usize) -> u64 {
        self.nodes[node].delivered.0
    }

    pub fn has_delivered(&self, node: usize, id: &TxId) -> bool {
        self.nodes[node].index.contains_key(id)
    }

    /// The size of the node's chain in its byte layout, without the batches.
    pub fn chain_bytes(&self, node: usize) -> usize {
        self.nodes[node].disk.synced.chain.iter().map(|committed| committed.encode().len()).sum()
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(self.now + duration, |_| false);
    }

    /// Returns whether `done` came to hold before `end`.
    pub fn run_until(&mut self, end: Duration, done: impl Fn(&Self) -> bool) -> bool {
        while !done(self) && self.violation().is_none() {
            let Some(next) = self.due.first_entry().filter(|next| next.key().0 <= end) else {
                self.now = end.max(self.now);
                return false;
            };
            self.now = next.key().0;
            let (node, arrival) = next.remove();
            self.arrive(node, arrival);
        }
        self.violation().is_none()
    }

    fn schedule(&mut self, at: Duration, node: usize, arrival: Arrival) {
        self.scheduled += 1;
        if self.due.len() > MAX_IN_FLIGHT || self.scheduled > MAX_STEPS {
            self.oracle.fail("messages multiply without end".into());
        }
        self.due.insert((at, self.scheduled), (node, arrival));
    }

    pub(crate) fn transmit(&mut self, from: usize, to: usize, arrival: Arrival) {
        if self.nodes[from].signer.public() != self.nodes[to].signer.public() {
            for transit in self.network.transit(from, to, &mut self.rng) {
                self.schedule(self.now + transit, to, arrival.clone());
            }
        }
    }

    pub(crate) fn start(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.doomed = false;
        if let Some(process) = &mut node.process {
            let backlog = process.backlog.take().unwrap_or_default();
            return backlog.into_iter().for_each(|arrival| self.arrive(index, arrival));
        }
        let (saved, now) = (node.disk.synced.saved(), node.clock(self.now));
        let replica =
            Replica::new(node.signer.clone(), self.scheme.clone(), Timing::default(), saved, now);
        self.oracle.restarted(index, replica.voting(), node.disk.synced.height());
        node.process = Some(Process {
            replica,
            writing: None,
            queued: Job::default(),
            alarm: None,
            backlog: None,
        });
        node.life += 1;
        self.deliver(index);
        self.turn(index);
        for peer in 0..self.nodes.len() {
            self.transmit(index, peer, Arrival::Connected(index));
            self.transmit(peer, index, Arrival::Connected(peer));
        }
    }

    pub(crate) fn arrive(&mut self, index: usize, arrival: Arrival) {
        let (node, key) = (&self.nodes[index], |peer: usize| self.nodes[peer].signer.public());
        let Some(process) = &node.process else { return };
        let input = match arrival {
            _ if process.backlog.is_some() => {
                return self.process(index).backlog.get_or_insert_default().push(arrival);
            }
            Arrival::Alarm(life)
                if life == node.life && process.alarm.is_some_and(|at| at <= self.now) =>
            {
                self.process(index).alarm = None;
                return self.turn(index);
            }
            Arrival::Written(life) if life == node.life => return self.finish_write(index),
            Arrival::Alarm(_) | Arrival::Written(_) => return,
            Arrival::Connected(peer) => Some(Input::Connected(key(peer))),
            Arrival::Lost(peer) => Some(Input::Lost(key(peer))),
            Arrival::Message(from, message) => self.receive(index, from, &message),
            Arrival::Transaction(data) => Some(self.seal(index, data)),
        };
        if let Some(input) = input {
            let now = self.nodes[index].clock(self.now);
            self.process(index).replica.handle(now, input);
            self.turn(index);
        }
    }

    fn process(&mut self, index: usize) -> &mut Process {
        self.nodes[index].process.as_mut().expect("only a running node gets this far")
    }

    fn seal(&mut self, index: usize, data: Bytes) -> Input {
        let (id, epoch) = (TxId::of(&data), self.process(index).replica.epoch().clone());
        let node = &self.nodes[index];
        let batch =
            HashedBatch::seal(&*node.signer, &epoch, node.clock(self.now).wall, &[(id, data)]);
        self.process(index).queued.accepted.push(id);
        Input::Sealed(batch)
    }

    fn receive(&mut self, index: usize, from: usize, message: &Message) -> Option<Input> {
        let verifier = self.process(index).replica.verifier();
        if let Some(traitor) = &mut self.nodes[index].traitor {
            let replies = traitor.hear(message, verifier.epoch());
            replies.into_iter().for_each(|reply| self.send(index, To::All, reply));
        }
        if verifier.can_skip(message) {
            return None;
        }
        match verifier.verify(message.clone()) {
            Ok(verified) => {
                return Some(Input::Message(self.nodes[from].signer.public(), verified));
            }
            Err(Invalid::Epoch | Invalid::Stale { .. }) => {}
            Err(why) if self.nodes[from].honest => {
                self.oracle.fail(format!("node {from} sent {message:?}, but {why}"))
            }
            Err(_) => self.coverage.hit_if(true, "forgery refused"),
        }
        None
    }

    fn turn(&mut self, index: usize) {
        let (now, life, honest) =
            (self.nodes[index].clock(self.now), self.nodes[index].life, self.nodes[index].honest);
        let process = self.nodes[index].process.as_mut().expect("only a running node takes turns");
        let Effects { sends, write, mut requests, events } = process.replica.turn(now);
        process.queued.write.merge(write);
        process.queued.requests.append(&mut requests);
        let deadline = process.replica.deadline();
        if honest {
            self.oracle.turned(index, &process.replica, &events, deadline > self.now);
            events.iter().for_each(|event| self.coverage.note(event));
        }
        if process.alarm.is_none_or(|alarm| deadline < alarm) {
            process.alarm = Some(deadline);
            self.schedule(deadline.max(self.now), index, Arrival::Alarm(life));
        }
        self.trace.events(self.now, index, events);
        sends.into_iter().for_each(|(to, message)| self.send(index, to, message));
        self.begin_write(index);
    }

    fn begin_write(&mut self, index: usize) {
        let Process { writing, queued, .. } = self.process(index);
        if writing.is_some() || queued.write.is_empty() && queued.requests.is_empty() {
            return;
        }
        if !queued.accepted.is_empty() {
            queued.write.demand_sync();
        }
        *writing = Some(std::mem::take(queued));
        let done = self.now + up_to(self.setup.disk_time, &mut self.rng);
        self.schedule(done, index, Arrival::Written(self.nodes[index].life));
    }

    fn finish_write(&mut self, index: usize) {
        let will_sync =
            self.process(index).writing.as_ref().is_some_and(|job| job.write.will_sync());
        if will_sync && self.nodes[index].doomed {
            self.trace.action(self.now, &crate::Action::Stop(index, Stop::PowerCut));
            return self.stop(index, Stop::PowerCut);
        }
        let Job { write, requests, accepted } =
            self.process(index).writing.take().expect("it was begun");
        let node = &mut self.nodes[index];
        let Ok(synced) = write.persist(&mut node.disk);
        if node.honest {
            self.oracle.synced(index, &node.disk.synced.voting, accepted);
        }
        self.deliver(index);
        synced.messages().iter().for_each(|message| self.send(index, To::All, message.clone()));
        for (peer, request) in requests {
            let answers: Vec<_> = self.nodes[index].disk.answer(request).flatten().collect();
            answers.into_iter().for_each(|answer| self.send(index, To::One(peer), answer));
        }
        let now = self.nodes[index].clock(self.now);
        self.process(index).replica.handle(now, Input::Synced(synced));
        self.turn(index);
    }

    fn deliver(&mut self, index: usize) {
        while let Some((block, ids, delivery)) = self.nodes[index].deliver_next() {
            self.coverage.hit_if(!delivery.skipped.is_empty(), "repeat left out of a block");
            self.oracle.delivered(index, &block, &ids, &delivery);
        }
    }

    fn send(&mut self, from: usize, to: To, mut message: Message) {
        let mut bytes = 0;
        if self.setup.realistic {
            let layout = message.encode();
            (bytes, message) =
                (layout.len() as u64, Message::decode(layout).expect("a layout decodes"));
        }
        if self.nodes[from].honest {
            self.oracle.sent(from, &message, &self.nodes[from].disk.synced);
        }
        let message = Rc::new(message);
        for peer in (0..self.nodes.len()).filter(|peer| *peer != from) {
            if to != To::All && to != To::One(self.nodes[peer].signer.public()) {
                continue;
            }
            self.traffic = (self.traffic.0 + 1, self.traffic.1 + bytes);
            let Node { traitor: Some(traitor), process: Some(process), .. } = &mut self.nodes[from]
            else {
                self.transmit(from, peer, Arrival::Message(from, message.clone()));
                continue;
            };
            for twisted in traitor.twist(&message, peer, process.replica.epoch(), &mut self.rng) {
                self.transmit(from, peer, Arrival::Message(from, twisted.into()));
            }
        }
    }
}
