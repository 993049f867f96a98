//! The course of a run: what a scenario does, and each arrival in the order of the agenda.

use std::{rc::Rc, sync::Arc, time::Duration};

use suprabft_chain::{Parameters, Record};
use suprabft_consensus::{
    Input, Replica, Timing, To,
    mempool::{self, Item},
};
use suprabft_crypto::Signer;

use super::state::World;
use crate::{
    action::{Action, Stop},
    agenda::Arrival,
    byzantine::Traitor,
    coverage::Path,
    joining::Joining,
    pactus::Forgery,
    process::{Job, Process},
    setup::signed_change,
    trace::Entry,
};

impl World {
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
        self.trace.add(self.now, Entry::Action(action.clone()));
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
            Action::Forge(node, forgery, peers) => self.forge(node, forgery, &peers),
            Action::Retain(node, blocks) => self.nodes[node].retains = Some(blocks),
            Action::Attempt(node, data, sending) => {
                self.arrive(node, Arrival::Attempt(data, sending));
            }
        }
    }

    fn forge(&mut self, node: usize, forgery: Forgery, peers: &[usize]) {
        let arsenal = self.nodes[node].traitor.as_ref().and_then(Traitor::arsenal);
        let forged = arsenal.and_then(|arsenal| arsenal.forge(forgery));
        let message = Rc::new(forged.expect("the script has shown it the round").into());
        for peer in peers {
            self.arrive(*peer, Arrival::Message(node, Rc::clone(&message)));
        }
    }

    fn change(&mut self, node: usize, weights: &[u64], parameters: Parameters) {
        let epoch = &self.nodes[node].disk.synced.epoch;
        let change = signed_change(&self.signers, epoch, weights, parameters);
        let message = mempool::Message::Change(Arc::new(change));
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
        let mut replica =
            Replica::new(node.signer.clone(), node.scheme.clone(), Timing::default(), saved, now);
        // A key that has never run has nothing to forget, and a twin is meant to sign twice.
        if node.life > 0 && node.honest {
            replica.handle(now, Input::CheckForDoubleSigning);
        }
        if !node.is_left_out {
            self.oracle.restarted(index, &replica.voting(), node.disk.synced.height());
        }
        node.process = Some(Process::new(replica));
        node.life += 1;
        self.restart_executor(index);
        self.deliver(index);
        self.wake_executor(index);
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
        if matches!(how, Stop::DiskLoss | Stop::SilentDiskLoss) {
            node.lose_disk(how == Stop::DiskLoss);
            self.oracle.forget(index, how == Stop::SilentDiskLoss);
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
            Arrival::Results { life: Some(life), .. } if life != node.life => {}
            Arrival::Results { event, .. } => self.handle_for_results(index, event),
            Arrival::Alarm { .. } => {
                // Otherwise an earlier alarm has taken this one's place.
                if process.alarm.is_some_and(|at| at <= self.now) {
                    process.alarm = None;
                    self.turn(index);
                    self.join_if_stranded(index);
                }
            }
            Arrival::Attempt(data, sending) => self.admit(index, data, sending),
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
        self.trace.add(self.now, Entry::Snapshot(index, fetched.height()));
        self.stop(index, Stop::Crash);
        self.deliver(index);
        let node = &mut self.nodes[index];
        if fetched.install(node) {
            let block = node.disk.synced.chain[node.delivered.0 as usize].block.digest();
            node.executor.reset(node.delivered, self.checker.state_after(&block));
            self.oracle.installed(index, node.delivered, node.state);
            self.coverage.hit(Path::SnapshotInstalled);
        }
        self.start(index);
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
        for record in write.records().iter().filter(|_| self.setup.certifies) {
            if let Record::Block(block) = record {
                node.executor.voted.push(block.clone());
            }
        }
        let Ok(synced) = write.persist(&mut node.disk);
        if node.is_watched() {
            self.oracle.synced(index, &node.disk.synced.voting, accepted);
        }
        self.deliver(index);
        self.wake_executor(index);
        for vote in synced.messages() {
            self.send(index, To::All, vote.clone());
        }
        for (peer, request) in requests {
            for item in Item::all_in(request) {
                if let Ok(Some(answer)) = mempool::answer(&self.nodes[index].disk, item) {
                    self.send(index, To::One(peer), answer.into());
                }
            }
        }
        self.handle(index, Input::Synced(synced));
    }
}
