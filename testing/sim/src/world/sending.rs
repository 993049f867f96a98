//! A message's way from its sender to the agenda.

use std::{rc::Rc, time::Duration};

use suprabft_consensus::{Message, To};
use suprabft_crypto::codec::Codec;

use super::state::World;
use crate::{
    agenda::Arrival,
    meter::Bulk,
    node::Node,
    sabotage::{Delayed, Tactic, View},
};

impl World {
    pub(super) fn send(&mut self, from: usize, to: To, mut message: Message) {
        let mut bytes = 0;
        if self.setup.real_encodings {
            let encoding = message.encode();
            bytes = encoding.len() as u64;
            message = Message::decode(encoding).expect("a layout decodes");
        }
        if self.nodes[from].is_watched() && !self.returns_to_signer(from, to, &message) {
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

    /// Whether the message is a peer's own vote, which goes back to it for its double-sign check.
    fn returns_to_signer(&self, from: usize, to: To, message: &Message) -> bool {
        let (Message::Engine(message), Some(process)) = (message, &self.nodes[from].process) else {
            return false;
        };
        let signer =
            message.signer().and_then(|index| process.replica.epoch().committee.get(index));
        signer.is_some_and(|signer| to == To::One(signer.key))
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
    pub(super) fn transmit(&mut self, from: usize, to: usize, arrival: Arrival, delay: Duration) {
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
