//! What can be done to a simulated cluster from outside.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_consensus::*;

use crate::{
    Weather, World,
    disk::SimDisk,
    world::{Arrival, committee},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// As by SIGKILL: what was written survives, and peers see the links close.
    Crash,
    /// Any tail of the unsynced writes is lost, and peers hear nothing.
    PowerCut,
    /// The same, but in the middle of the node's next sync.
    PowerCutInSync,
    /// The whole disk is lost, so the node must rejoin.
    DiskLoss,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Submit(usize, Bytes),
    Stop(usize, Stop),
    /// Starts the node if it is stopped, and resumes it if it is paused.
    Start(usize),
    Pause(usize),
    /// Nodes reach each other only if some group has both.
    Partition(Vec<Vec<usize>>),
    /// Adds a one-way cut.
    Cut {
        from: Vec<usize>,
        to: Vec<usize>,
    },
    /// With `reconnect`, the nodes are told that their links are back.
    Heal {
        reconnect: bool,
    },
    Weather(Weather),
    /// Sets how far the node's wall clock is ahead, in milliseconds.
    Skew(usize, i64),
    /// Gives the node a change to these weights, one for each key, signed by its whole committee.
    Change(usize, Vec<u64>),
}

impl World {
    pub fn apply(&mut self, action: Action) {
        if self.violation().is_some() {
            return;
        }
        self.trace.action(self.now, &action);
        let links =
            || (0..self.nodes.len()).flat_map(|a| (0..self.nodes.len()).map(move |b| (a, b)));
        match action {
            Action::Submit(node, data) => self.arrive(node, Arrival::Transaction(data)),
            Action::Stop(node, Stop::PowerCutInSync) => self.nodes[node].doomed = true,
            Action::Stop(node, how) => self.stop(node, how),
            Action::Start(node) => self.start(node),
            Action::Pause(node) => self.nodes[node].pause(),
            Action::Partition(groups) => {
                let apart = |(a, b): &(usize, usize)| {
                    !groups.iter().any(|g| g.contains(a) && g.contains(b))
                };
                self.network.blocked = links().filter(apart).collect();
            }
            Action::Cut { from, to } => {
                let cut: Vec<_> =
                    links().filter(|(a, b)| from.contains(a) && to.contains(b)).collect();
                self.network.blocked.extend(cut);
            }
            Action::Heal { reconnect } => {
                for (from, to) in
                    std::mem::take(&mut self.network.blocked).into_iter().filter(|_| reconnect)
                {
                    self.arrive(from, Arrival::Connected(to));
                }
            }
            Action::Weather(weather) => self.network.weather = weather,
            Action::Skew(node, milliseconds) => self.nodes[node].skew_ms = milliseconds,
            Action::Change(node, weights) => self.change(node, &weights),
        }
    }

    pub(crate) fn stop(&mut self, index: usize, how: Stop) {
        let node = &mut self.nodes[index];
        node.halt();
        let written = node.disk.unsynced_writes();
        let surviving = if how == Stop::Crash { written } else { self.rng.usize(..=written) };
        node.disk.settle(surviving);
        self.coverage.hit_if(surviving < written, "power cut lost writes");
        if how == Stop::DiskLoss {
            node.disk = SimDisk::new(&self.genesis);
            node.disk.synced.voting.rejoining = true;
            node.forget_chain();
            self.oracle.forget(index);
        }
        if how == Stop::Crash {
            (0..self.nodes.len()).for_each(|peer| self.transmit(index, peer, Arrival::Lost(index)));
        }
    }

    fn change(&mut self, node: usize, weights: &[u64]) {
        let epoch = self.nodes[node].disk.synced.epoch.clone();
        let committee = committee(&self.signers, weights);
        let change =
            EpochChange { epoch: epoch.number.next(), committee, parameters: epoch.parameters };
        let bytes = epoch.signed_bytes(Statement::Change(change.digest()));
        let seated = self
            .signers
            .iter()
            .filter_map(|s| Some((epoch.committee.seat_of(&s.public())?, s.sign(&bytes))));
        let signed = Arc::new(SignedChange { signatures: seated.collect(), change });
        self.arrive(node, Arrival::Message(node, Message::Change(signed).into()));
    }
}
