//! The simulator's driver: it carries each arrival to its node, and each effect to the agenda.

use std::{rc::Rc, sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use suprabft_chain::{Genesis, HashedBatch, Invalid, Parameters, Record, Sending, TxId};
use suprabft_consensus::{
    Effects, Input, Message, Replica, Slowness, Timing, To,
    supply::{self, Claims, Item},
};
use suprabft_crypto::{PublicKey, Signer, codec::Codec};

use crate::{
    action::{Action, Stop},
    agenda::{Agenda, Arrival},
    byzantine::Traitor,
    coverage::{Coverage, Path},
    joining::Joining,
    meter::{Bulk, Meter, TURN_TIME},
    network::{Network, up_to},
    node::Node,
    oracle::Oracle,
    process::{Job, Process},
    sabotage::{Delayed, Saboteur, Tactic, View},
    scheme,
    setup::{Setup, committee, signed_change},
    trace::Trace,
};

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub messages: u64,
    /// Counted only with real layouts.
    pub bytes: u64,
}

pub struct World {
    pub now: Duration,
    pub trace: Trace,
    pub(crate) setup: Setup,
    pub(crate) nodes: Vec<Node>,
    pub(crate) oracle: Oracle,
    pub(crate) coverage: Coverage,
    pub(crate) traffic: Traffic,
    rng: Rng,
    pub(crate) signers: Vec<Arc<dyn Signer>>,
    /// The keys that nobody Byzantine has.
    honest: Vec<PublicKey>,
    network: Network,
    meter: Option<Meter>,
    pub(crate) agenda: Agenda,
}

impl World {
    /// No node is running yet.
    pub fn new(setup: Setup) -> Self {
        let (scheme, signers) = scheme::keys(setup.weights.len(), setup.real_signatures);
        let committee = committee(&signers, &setup.weights);
        let parameters = Parameters { replay_window: setup.replay_window, ..Parameters::default() };
        let genesis = Genesis::new("sim".into(), committee, parameters);
        let mut nodes = Vec::new();
        for key in (0..signers.len()).chain(setup.twins.iter().copied()) {
            let vices = setup.traitors.iter().find(|(traitor, _)| *traitor == key);
            let traitor = vices.map(|(_, vices)| Traitor::new(signers[key].clone(), vices.clone()));
            let tactics = setup.saboteurs.iter().find(|(saboteur, _)| *saboteur == key);
            let saboteur =
                tactics.map(|(_, tactics)| Saboteur::new(signers[key].clone(), tactics.clone()));
            let honest = traitor.is_none() && saboteur.is_none() && !setup.twins.contains(&key);
            nodes.push(Node {
                honest,
                traitor,
                saboteur,
                ..Node::new(signers[key].clone(), scheme.clone(), &genesis)
            });
        }
        let byzantine = nodes.iter().filter(|node| !node.honest).map(Node::key);
        Self {
            now: Duration::ZERO,
            rng: Rng::with_seed(setup.seed),
            oracle: Oracle::new(&genesis, byzantine),
            network: Network::new(nodes.len(), setup.delay),
            meter: setup.metered.then(|| Meter::new(nodes.len())),
            honest: nodes.iter().filter(|node| node.honest).map(Node::key).collect(),
            coverage: Coverage::default(),
            trace: Trace::default(),
            traffic: Traffic::default(),
            agenda: Agenda::default(),
            setup,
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
        let node = &self.nodes[node];
        // A snapshot leaves out what has been forgotten.
        let first = self.oracle.ledger.deliveries(id).first();
        let is_covered = first.is_some_and(|height| *height < node.disk.synced.horizon);
        node.index.contains_key(id) || is_covered
    }

    /// The heights at which the chain has delivered the transaction.
    pub fn deliveries(&self, id: &TxId) -> Vec<u64> {
        self.oracle.ledger.deliveries(id).iter().map(|height| height.0).collect()
    }

    pub fn earliest(&self, node: usize) -> u64 {
        self.nodes[node].disk.synced.horizon.0
    }

    /// In a metered run, when the node delivered or will have delivered the transaction.
    pub fn delivery_time(&self, node: usize, id: &TxId) -> Option<Duration> {
        let node = &self.nodes[node];
        let height = node.index.get(id)?.position.height;
        node.delivered_at.get(height.0 as usize - 1).copied()
    }

    /// In which ways `judge` treats `node` as slow.
    pub fn slowness(&self, judge: usize, node: usize) -> impl Iterator<Item = Slowness> {
        let suspects = self.nodes[judge].process.iter().flat_map(|up| up.replica.suspects());
        let key = self.nodes[node].key();
        suspects.filter(move |suspect| suspect.key == key).map(|suspect| suspect.slowness)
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
            let Some((at, node, arrival)) = self.agenda.pop(end) else {
                self.now = end.max(self.now);
                return false;
            };
            self.now = at;
            self.arrive(node, arrival);
            if self.agenda.is_flooded() {
                self.oracle.fail("messages multiply without end".into());
            }
        }
        self.violation().is_none()
    }

    pub fn apply(&mut self, action: Action) {
        if self.violation().is_some() {
            return;
        }
        self.trace.action(self.now, &action);
        match action {
            Action::Submit(node, data) => self.arrive(node, Arrival::Transaction(data)),
            Action::SubmitMany(node, id, load) => {
                self.arrive(node, Arrival::Transactions(id, load))
            }
            Action::Stop(node, Stop::PowerCutInSync) => self.nodes[node].doomed = true,
            Action::Stop(node, how) => self.stop(node, how),
            Action::Start(node) => self.start(node),
            Action::Pause(node) => self.nodes[node].pause(),
            Action::BackUp(node) => {
                self.nodes[node].backup = Some(self.nodes[node].disk.synced.clone());
            }
            Action::Partition(groups) => self.network.partition(&groups),
            Action::Cut { from, to } => self.network.cut(&from, &to),
            Action::Heal { reconnect } => {
                let healed = self.network.heal();
                if reconnect {
                    for (from, to) in healed {
                        self.arrive(from, Arrival::Connected(to));
                    }
                }
            }
            Action::Weather(weather) => self.network.weather = weather,
            Action::Distance(node, distance) => self.network.distances[node] = distance,
            Action::Skew(node, milliseconds) => self.nodes[node].skew_ms = milliseconds,
            Action::Change(node, weights) => {
                self.change(node, &weights, self.nodes[node].disk.synced.epoch.parameters);
            }
            Action::ChangeWindow(node, replay_window) => {
                let epoch = &self.nodes[node].disk.synced.epoch;
                let weigh = |key: &Arc<dyn Signer>| epoch.committee.weigh_keys([key.public()]).0;
                let weights = Vec::from_iter(self.signers.iter().map(weigh));
                self.change(node, &weights, Parameters { replay_window, ..epoch.parameters });
            }
            Action::Retain(node, blocks) => self.nodes[node].retains = Some(blocks),
            Action::Attempt(node, data, sending) => {
                self.arrive(node, Arrival::Attempt(data, sending));
            }
        }
    }

    fn change(&mut self, node: usize, weights: &[u64], parameters: Parameters) {
        let epoch = &self.nodes[node].disk.synced.epoch;
        let change = signed_change(&self.signers, epoch, weights, parameters);
        let message = supply::Message::Change(Arc::new(change));
        self.arrive(node, Arrival::Message(node, Rc::new(message.into())));
    }

    fn start(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.doomed = false;
        if let Some(process) = &mut node.process {
            for arrival in process.backlog.take().unwrap_or_default() {
                self.arrive(index, arrival);
            }
            return;
        }
        let saved = node.disk.synced.saved();
        let now = node.clock(self.now);
        let replica =
            Replica::new(node.signer.clone(), node.scheme.clone(), Timing::default(), saved, now);
        if !node.is_left_out {
            self.oracle.restarted(index, replica.voting(), node.disk.synced.height());
        }
        node.process = Some(Process::new(replica));
        node.life += 1;
        self.deliver(index);
        self.turn(index);
        for peer in 0..self.nodes.len() {
            self.transmit(index, peer, Arrival::Connected(index), Duration::ZERO);
            self.transmit(peer, index, Arrival::Connected(peer), Duration::ZERO);
        }
    }

    fn stop(&mut self, index: usize, how: Stop) {
        let node = &mut self.nodes[index];
        node.halt();
        let written = node.disk.unsynced_writes();
        let surviving = if how == Stop::Crash { written } else { self.rng.usize(..=written) };
        node.disk.settle(surviving);
        if surviving < written {
            self.coverage.hit(Path::WritesLost);
        }
        if how == Stop::DiskLoss {
            node.lose_disk();
            self.oracle.forget(index);
        }
        if how == Stop::Crash {
            for peer in 0..self.nodes.len() {
                self.transmit(index, peer, Arrival::Lost(index), Duration::ZERO);
            }
        }
    }

    fn arrive(&mut self, index: usize, arrival: Arrival) {
        let node = &mut self.nodes[index];
        let Some(process) = &mut node.process else { return };
        if let Some(backlog) = &mut process.backlog {
            backlog.push(arrival);
            return;
        }
        match arrival {
            Arrival::Alarm { life } | Arrival::Written { life } if life != node.life => {}
            Arrival::Alarm { .. } => {
                // Otherwise an earlier alarm has taken this one's place.
                if process.alarm.is_some_and(|at| at <= self.now) {
                    process.alarm = None;
                    self.turn(index);
                    self.join_if_stranded(index);
                }
            }
            Arrival::Attempt(data, sending) => self.screen(index, data, sending),
            Arrival::Written { .. } => self.finish_write(index),
            Arrival::Delivered(height) => self.handle(index, Input::Delivered(height)),
            Arrival::Connected(peer) => {
                self.handle(index, Input::Connected(self.nodes[peer].key()))
            }
            Arrival::Lost(peer) => self.handle(index, Input::Lost(self.nodes[peer].key())),
            Arrival::Message(from, message) => self.receive(index, from, &message),
            Arrival::Transaction(data) => self.seal(index, data),
            Arrival::Transactions(id, load) => {
                let batch = self.nodes[index].seal_hollow(id, load, self.now);
                self.handle(index, Input::Sealed(batch));
            }
        }
    }

    fn process(&mut self, index: usize) -> &mut Process {
        self.nodes[index].process.as_mut().expect("only a running node gets this far")
    }

    fn handle(&mut self, index: usize, input: Input) {
        let now = self.nodes[index].clock(self.now);
        self.process(index).replica.handle(now, input);
        if self.setup.metered {
            self.wake(index, self.now + TURN_TIME);
        } else {
            self.turn(index);
        }
    }

    /// Has the node take a turn `at` that time, unless it takes one sooner.
    fn wake(&mut self, index: usize, at: Duration) {
        let process = self.process(index);
        if process.alarm.is_none_or(|alarm| at < alarm) {
            process.alarm = Some(at);
            let life = self.nodes[index].life;
            self.agenda.add(at.max(self.now), index, Arrival::Alarm { life });
        }
    }

    fn screen(&mut self, index: usize, data: Bytes, sending: Sending) {
        let epoch = self.process(index).replica.epoch().clone();
        let node = &self.nodes[index];
        let clock = node.clock(self.now).wall;
        if !sending.is_timely(&epoch, clock, node.rule.time()) {
            self.coverage.hit(Path::LateRetryRefused);
        } else if !node.remembers(&TxId::of(&data)) {
            self.seal(index, data);
        }
    }

    /// It stops, and starts again from the snapshot, as the daemon does.
    fn join_if_stranded(&mut self, index: usize) {
        if !self.nodes.iter().any(|node| node.retains.is_some()) {
            return;
        }
        let reachable =
            Vec::from_iter((0..self.nodes.len()).filter(|peer| self.network.joins(index, *peer)));
        let joining =
            Joining { nodes: &mut self.nodes, coverage: &mut self.coverage, now: self.now };
        let Some(fetched) = joining.fetch(index, &reachable) else { return };
        self.trace.snapshot(self.now, index, fetched.height());
        self.stop(index, Stop::Crash);
        self.deliver(index);
        let node = &mut self.nodes[index];
        if fetched.install(node) {
            self.oracle.installed(index, node.delivered, node.state);
            self.coverage.hit(Path::SnapshotInstalled);
        }
        self.start(index);
    }

    fn seal(&mut self, index: usize, data: Bytes) {
        let id = TxId::of(&data);
        let epoch = self.process(index).replica.epoch().clone();
        let node = &self.nodes[index];
        let batch =
            HashedBatch::seal(&*node.signer, &epoch, node.sealing_time(self.now), &[(id, data)]);
        self.process(index).queued.accepted.push(id);
        self.handle(index, Input::Sealed(batch));
    }

    fn receive(&mut self, index: usize, from: usize, message: &Message) {
        let verifier = self.process(index).replica.verifier();
        let sender = self.nodes[from].key();
        if let Some(traitor) = &mut self.nodes[index].traitor {
            for reply in traitor.hear(sender, message, verifier.epoch()) {
                self.send(index, To::All, reply);
            }
        }
        if let Some(saboteur) = &self.nodes[index].saboteur
            && let Some(reply) = saboteur.hear(message)
        {
            self.send(index, To::One(sender), reply);
        }
        if verifier.can_skip(message) {
            return;
        }
        let checked = match message.clone() {
            Message::Supply(supply::Message::Batch(batch)) if self.setup.metered => {
                Ok(verifier.accept(HashedBatch::hollow(batch)))
            }
            other => verifier.verify(other),
        };
        match checked {
            Ok(verified) => self.handle(index, Input::Message(sender, verified)),
            Err(Invalid::Epoch | Invalid::Stale { .. }) => {}
            Err(why) if self.nodes[from].is_watched() && !self.nodes[index].is_left_out => {
                self.oracle.fail(format!("node {from} sent {message:?}, but {why}"));
            }
            Err(_) => self.coverage.hit(Path::ForgeryRefused),
        }
    }

    fn turn(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let now = node.clock(self.now);
        let is_watched = node.is_watched();
        let process = node.process.as_mut().expect("only a running node takes turns");
        let mut horizon = node.disk.synced.horizon;
        if let Some(blocks) = node.retains {
            let replica = &process.replica;
            let committee = &replica.epoch().committee;
            let claims = Claims { peers: replica.supply().peers(), committee, now: self.now };
            let highest = claims.highest_horizon(node.signer.public(), node.delivered);
            horizon = horizon.max(highest.min(node.delivered.next().minus(blocks)));
        }
        if horizon > process.horizon {
            process.horizon = horizon;
            process.replica.handle(now, Input::Horizon(horizon));
        }
        let Effects { sends, write, mut requests, events } = process.replica.turn(now);
        process.queued.write.merge(write);
        process.queued.requests.append(&mut requests);
        let deadline = process.replica.deadline();
        if is_watched {
            self.oracle.turned(index, process.replica.voting(), &events);
            if deadline <= self.now {
                self.oracle.fail(format!(
                    "node {index} has a deadline that is already past, and would spin"
                ));
            }
            for event in &events {
                self.coverage.note(event);
            }
        }
        self.wake(index, deadline);
        self.trace.events(self.now, index, events);
        for (to, message) in sends {
            self.send(index, to, message);
        }
        if self.process(index).begin_write() {
            let mut done = self.now + up_to(self.setup.disk_time, &mut self.rng);
            if self.setup.metered
                && let Some(job) = &self.process(index).writing
            {
                done += Meter::writing_time(job.write.records());
            }
            self.agenda.add(done, index, Arrival::Written { life: self.nodes[index].life });
        }
    }

    fn finish_write(&mut self, index: usize) {
        let will_sync =
            self.process(index).writing.as_ref().is_some_and(|job| job.write.will_sync());
        if will_sync && self.nodes[index].doomed {
            self.apply(Action::Stop(index, Stop::PowerCut));
            return;
        }
        let Job { write, requests, accepted } =
            self.process(index).writing.take().expect("it was begun");
        let node = &mut self.nodes[index];
        let listed = &node.disk.synced.listed_at;
        let is_spared = |record: &Record| matches!(record, Record::KeepBatch(held) if listed.contains_key(&held.header.digest()));
        if node.retains.is_some() && write.records().iter().any(is_spared) {
            self.coverage.hit(Path::RelistedSpared);
        }
        let Ok(synced) = write.persist(&mut node.disk);
        if node.is_watched() {
            self.oracle.synced(index, &node.disk.synced.voting, accepted);
        }
        self.deliver(index);
        for vote in synced.messages() {
            self.send(index, To::All, vote.clone());
        }
        for (peer, request) in requests {
            for item in Item::all_in(request) {
                if let Ok(Some(answer)) = supply::answer(&self.nodes[index].disk, item) {
                    self.send(index, To::One(peer), answer.into());
                }
            }
        }
        self.handle(index, Input::Synced(synced));
    }

    /// All that is on its disk, whether it runs or not.
    pub(crate) fn deliver(&mut self, index: usize) {
        while let Some((block, batches, delivery)) = self.nodes[index].deliver_next() {
            if !delivery.skipped.is_empty() {
                self.coverage.hit(Path::RepeatLeftOut);
            }
            let node = &mut self.nodes[index];
            if !node.is_left_out {
                self.oracle.delivered(index, &block, &batches, &delivery);
            }
            let height = block.header.height;
            if let Some(due) = self.oracle.ledger.due(height) {
                self.coverage.note_delivery(due);
            }
            if let Some(meter) = &mut self.meter {
                let done = meter.deliver(index, node.look_ups(&block, &delivery), self.now);
                node.delivered_at.push(done);
                self.agenda.add(done, index, Arrival::Delivered(height));
                continue;
            }
            let now = node.clock(self.now);
            if let Some(process) = &mut node.process {
                process.replica.handle(now, Input::Delivered(height));
            }
        }
    }

    fn send(&mut self, from: usize, to: To, mut message: Message) {
        let mut bytes = 0;
        if self.setup.real_layouts {
            let layout = message.encode();
            bytes = layout.len() as u64;
            message = Message::decode(layout).expect("a layout decodes");
        }
        if self.nodes[from].is_watched() {
            self.oracle.sent(from, &message, &self.nodes[from].disk.synced);
        }
        let message = Rc::new(message);
        for peer in 0..self.nodes.len() {
            let is_addressed = to == To::All || to == To::One(self.nodes[peer].key());
            if peer == from || !is_addressed {
                continue;
            }
            self.traffic.messages += 1;
            self.traffic.bytes += bytes;
            if self.nodes[from].honest {
                self.transmit(from, peer, Arrival::Message(from, message.clone()), Duration::ZERO);
                continue;
            }
            for (delay, twisted) in self.twist(from, peer, &message) {
                self.transmit(from, peer, Arrival::Message(from, Rc::new(twisted)), delay);
            }
        }
    }

    /// What a Byzantine node sends to `peer` in place of `message`.
    fn twist(&mut self, from: usize, peer: usize, message: &Message) -> Vec<Delayed> {
        let peer_key = self.nodes[peer].key();
        let is_suspected = self.nodes[from].uses(Tactic::LieLow) && self.is_suspected(from);
        let Node { traitor, saboteur, process, disk, .. } = &mut self.nodes[from];
        let replica = &process.as_ref().expect("only a running node sends").replica;
        let betrayed = match traitor {
            Some(traitor) => traitor.twist(message, peer, replica.epoch(), &mut self.rng),
            None => vec![message.clone()],
        };
        let view =
            View { now: self.now, replica, disk: &disk.synced, honest: &self.honest, is_suspected };
        let mut messages = Vec::new();
        for message in betrayed {
            match saboteur {
                Some(saboteur) => messages.append(&mut saboteur.twist(message, peer_key, &view)),
                None => messages.push((Duration::ZERO, message)),
            }
        }
        messages
    }

    fn is_suspected(&self, node: usize) -> bool {
        let mut honest = (0..self.nodes.len()).filter(|judge| self.nodes[*judge].honest);
        honest.any(|judge| self.slowness(judge, node).next().is_some())
    }

    /// The sender holds it back for `delay` first. Twins have no link to each other.
    fn transmit(&mut self, from: usize, to: usize, arrival: Arrival, delay: Duration) {
        if self.nodes[from].key() == self.nodes[to].key() {
            return;
        }
        for transit in self.network.transit(from, to, &mut self.rng) {
            let mut at = Some(self.now + transit);
            if let (Some(meter), Arrival::Message(_, message)) = (&mut self.meter, &arrival)
                && let Some(bulk) = Bulk::of(message)
            {
                at = meter.carry(from, to, bulk, self.now, transit);
            }
            if let Some(at) = at {
                self.agenda.add(at + delay, to, arrival.clone());
            }
        }
    }
}
