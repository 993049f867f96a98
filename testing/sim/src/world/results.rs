//! Driving each node's executor and certifier, and showing the checker what they do.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use suprabft_chain::{Block, Delivery, HashedBatch, Height, Verifier};
use suprabft_consensus::{
    To,
    results::{Effects, Message, OwnResults, TICK},
};

use super::state::World;
use crate::{
    agenda::{Arrival, ForResults},
    coverage::Path,
    network::up_to,
    node::Node,
    results::{self, Input},
};

/// One step of an executor in this many is held up, for as long as several rounds.
const SLOW_STEP_ONE_IN: u8 = 32;

impl World {
    fn check_results(&mut self, index: usize, checked: Result<(), String>) {
        if let Err(violation) = checked {
            self.oracle.fail(format!("node {index}: {violation}"));
        }
    }

    fn schedule_results(&mut self, index: usize, delay: Duration, event: ForResults) {
        let life = self.nodes[index].life;
        self.agenda.add(self.now + delay, index, Arrival::Results { life: Some(life), event });
    }

    /// The node has delivered `block`.
    pub(super) fn queue_execution(
        &mut self,
        index: usize,
        block: &Block,
        batches: &[HashedBatch],
        delivery: &Delivery,
    ) {
        let node = &mut self.nodes[index];
        let Some(epoch) = node.epoch.clone().filter(|_| self.setup.certifies) else { return };
        let verifier = Verifier::new(epoch, node.scheme.clone());
        let input =
            |delivery| Input::new(block.header.clone(), verifier.clone(), batches, delivery);
        node.executor.enqueue(input(delivery));
        if !node.is_left_out
            && !self.checker.has_seen(&block.digest())
            && let Some(due) = self.oracle.ledger.due(block.header.height)
        {
            let checked =
                self.checker.committed(&input(&Delivery { skipped: due.skipped.clone() }));
            self.check_results(index, checked);
        }
    }

    pub(super) fn restart_executor(&mut self, index: usize) {
        if self.setup.certifies {
            self.nodes[index].executor.restart(&mut self.results_rng);
            self.carry_out_results(index);
        }
    }

    pub(super) fn wake_executor(&mut self, index: usize) {
        let executor = &mut self.nodes[index].executor;
        if self.setup.certifies && !std::mem::replace(&mut executor.is_busy, true) {
            let is_slow = self.results_rng.u8(..SLOW_STEP_ONE_IN) == 0;
            let longest = if is_slow { 8 * self.setup.delay } else { self.setup.delay / 8 };
            let delay = up_to(longest, &mut self.results_rng);
            self.schedule_results(index, delay, ForResults::Execute);
        }
    }

    pub(super) fn handle_for_results(&mut self, index: usize, event: ForResults) {
        match event {
            ForResults::Execute => self.execute(index),
            ForResults::Tick => {
                let executor = &mut self.nodes[index].executor;
                executor.is_ticking = false;
                executor.certifier.tick(&executor.stored);
            }
            // No link joins replicas with different genesis files.
            ForResults::Message(from, _) if self.nodes[from].is_left_out => {}
            ForResults::Message(from, message) => {
                let from = self.nodes[from].key();
                let executor = &mut self.nodes[index].executor;
                executor.certifier.on_message(from, Message::clone(&message), &executor.stored);
            }
        }
        self.carry_out_results(index);
    }

    fn execute(&mut self, index: usize) {
        let Node { executor, disk, index: ids, genesis, scheme, .. } = &mut self.nodes[index];
        let (rng, coverage, disk) = (&mut self.results_rng, &mut self.coverage, &disk.synced);
        executor.is_busy = false;
        executor.prune(disk.prune_height);
        let preview = |block: &Block, ancestors: &[&Input]| {
            let epoch = disk.epoch_of(&block.header, genesis);
            let rule = epoch.replay_rule(&block.header);
            let batches = block.batches.iter().map(|digest| disk.batches.get(digest).cloned());
            let batches: Vec<_> = batches.collect::<Option<_>>()?;
            let remembered =
                ancestors.iter().filter(|it| rule.remembers(epoch.replay_rule(&it.block).date()));
            let mut seen =
                BTreeSet::from_iter(remembered.flat_map(|it| it.delivered.iter().copied()));
            let contents = batches.iter().map(|batch| (&batch.batch().header, batch.ids()));
            let delivery = Delivery::decide(contents, &rule, |id, _| {
                !ids.get(id).is_some_and(|entry| rule.remembers(entry.date)) && seen.insert(*id)
            });
            let verifier = Verifier::new(epoch, scheme.clone());
            Some(Input::new(block.header.clone(), verifier, &batches, &delivery))
        };
        if executor.has_committed_block() {
            executor.execute_committed(rng, coverage);
        } else {
            let tip = disk.chain[disk.height().0 as usize].block.digest();
            if !executor.speculate(tip, preview, rng, coverage) {
                return;
            }
        }
        self.wake_executor(index);
    }

    fn carry_out_results(&mut self, index: usize) {
        let executor = &mut self.nodes[index].executor;
        let effects = executor.take_effects();
        let is_waiting = executor.certifier.certified() < executor.executed();
        if is_waiting && !std::mem::replace(&mut executor.is_ticking, true) {
            self.schedule_results(index, TICK, ForResults::Tick);
        }
        if self.nodes[index].is_watched() {
            let checked = self.check_effects(index, &effects);
            self.check_results(index, checked);
        }
        for (to, message) in effects.sends {
            self.send_result(index, to, message);
        }
    }

    fn check_effects(&mut self, index: usize, effects: &Effects) -> Result<(), String> {
        let node = &self.nodes[index];
        let executor = &node.executor;
        let verifier_of = |header| executor.stored.verifier(header).ok_or("it has no such block");
        for certificate in effects.certificates.iter().chain(&effects.conflict) {
            self.checker.accepted(certificate, &verifier_of(&certificate.header)?)?;
        }
        for certificate in &effects.certificates {
            self.coverage.hit(Path::ResultCertified);
            // Each header covers all earlier ones.
            let shown = executor.stored.header(certificate.header.height);
            self.checker.is_expected(&shown.ok_or("it shows a result that it lacks")?)?;
        }
        if effects.conflict.is_some() {
            self.coverage.hit(Path::Diverged);
            if executor.mistakes_one_in.is_none() {
                return Err("it has diverged, although its application is deterministic".into());
            }
        }
        for (to, message) in &effects.sends {
            match (to, message) {
                (_, Message::Signed(..))
                    if executor.certifier.has_diverged() && effects.conflict.is_none() =>
                {
                    return Err("it has signed a result after it diverged".into());
                }
                (to, Message::Signed(header, _)) => {
                    if *to != To::All {
                        self.coverage.hit(Path::ResultSignedOnRequest);
                    }
                    let liars = self.nodes.iter().filter(|it| !it.honest).map(Node::key);
                    self.checker.signed(node.key(), header, &verifier_of(header)?, liars)?;
                }
                (_, Message::Certificate(_)) => self.coverage.hit(Path::ResultCertificateSent),
                (_, Message::Request(..)) => {}
            }
        }
        Ok(())
    }

    fn send_result(&mut self, from: usize, to: To, message: Message) {
        let sender = &self.nodes[from];
        let lying =
            (!sender.honest).then(|| sender.executor.stored.verifier(message.header())).flatten();
        let message = Rc::new(message);
        for (peer, node) in self.nodes.iter().enumerate() {
            if node.key() == sender.key() || (to != To::All && to != To::One(node.key())) {
                continue;
            }
            let mut messages = vec![message.clone()];
            if let Some(verifier) = &lying {
                self.coverage.hit(Path::FalseResultSigned);
                let twisted =
                    results::twist(&message, &*sender.signer, verifier, &mut self.results_rng);
                messages = twisted.into_iter().map(Rc::new).collect();
            }
            for message in messages {
                for transit in self.network.transit(from, peer, &mut self.results_rng) {
                    let event = ForResults::Message(from, message.clone());
                    self.agenda.add(
                        self.now + transit,
                        peer,
                        Arrival::Results { life: None, event },
                    );
                }
            }
        }
    }

    /// Whether the node shows the results up to `height`, or knows that it has diverged.
    pub(crate) fn has_settled_results(&self, node: usize, height: Height) -> bool {
        let certifier = &self.nodes[node].executor.certifier;
        certifier.certified() >= height || certifier.has_diverged()
    }
}
