//! What a node checks of a client's transaction or a peer's message.

use bytes::Bytes;
use suprabft_chain::{HashedBatch, Invalid, Sending, TxId};
use suprabft_consensus::{Input, Message, To, mempool};

use super::state::World;
use crate::{coverage::Path, node::Node};

impl World {
    pub(super) fn admit(&mut self, index: usize, data: Bytes, sending: Sending) {
        let epoch = self.process(index).replica.epoch().clone();
        let node = &self.nodes[index];
        let clock = node.clock(self.now).wall;
        if !sending.is_timely(&epoch, clock, node.rule.time()) {
            self.coverage.hit(Path::LateRetryRefused);
        } else if !node.remembers(&TxId::of(&data)) {
            self.seal(index, data);
        }
    }

    pub(super) fn seal(&mut self, index: usize, data: Bytes) {
        let id = TxId::of(&data);
        let epoch = self.process(index).replica.epoch().clone();
        let node = &self.nodes[index];
        let batch =
            HashedBatch::seal(&*node.signer, &epoch, node.sealing_time(self.now), &[(id, data)]);
        self.process(index).queued.accepted.push(id);
        self.handle(index, Input::Sealed(batch));
    }

    pub(super) fn receive(&mut self, index: usize, from: usize, message: &Message) {
        let verifier = self.process(index).replica.verifier();
        let sender = self.nodes[from].key();
        let Node { traitor, process, .. } = &mut self.nodes[index];
        if let (Some(traitor), Some(process)) = (traitor, process) {
            traitor.remember(&process.replica.voting());
            for reply in traitor.hear(sender, message, &verifier) {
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
            Message::Mempool(mempool::Message::Batch(batch)) if self.setup.metered => {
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
}
