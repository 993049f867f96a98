//! A node's turns, and the delivery of its blocks.

use std::time::Duration;

use suprabft_consensus::{Effects, Input, mempool::Claims};

use super::state::World;
use crate::{
    agenda::Arrival,
    coverage::Path,
    meter::{Meter, TURN_TIME},
    network::up_to,
    trace::Entry,
};

impl World {
    pub(super) fn handle(&mut self, index: usize, input: Input) {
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

    pub(super) fn turn(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let now = node.clock(self.now);
        let is_watched = node.is_watched();
        let process = node.process.as_mut().expect("only a running node takes turns");
        let mut prune_height = node.disk.synced.prune_height;
        if let Some(blocks) = node.retains {
            let replica = &process.replica;
            let committee = &replica.epoch().committee;
            let claims = Claims { peers: replica.mempool().peers(), committee, now: self.now };
            let highest = claims.highest_prune_height(node.signer.public(), node.delivered);
            prune_height = prune_height.max(highest.min(node.delivered.next().minus(blocks)));
        }
        if prune_height > process.prune_height {
            process.prune_height = prune_height;
            process.replica.handle(now, Input::PruneHeight(prune_height));
        }
        let Effects { sends, write, mut requests, events } = process.replica.turn(now);
        process.queued.write.merge(write);
        process.queued.requests.append(&mut requests);
        let deadline = process.replica.deadline();
        if is_watched {
            self.oracle.turned(index, &process.replica.voting(), &events);
            if deadline <= self.now {
                self.oracle.fail(format!(
                    "node {index} has a deadline that is already past, and would spin"
                ));
            }
            for event in &events {
                self.coverage.note(self.setup.protocol, event);
            }
        }
        self.wake(index, deadline);
        for event in events {
            self.trace.add(self.now, Entry::Event(index, event));
        }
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

    /// All that is on its disk, whether it runs or not.
    pub(crate) fn deliver(&mut self, index: usize) {
        while let Some((block, batches, delivery)) = self.nodes[index].deliver_next() {
            if !delivery.skipped.is_empty() {
                self.coverage.hit(Path::RepeatLeftOut);
            }
            if !self.nodes[index].is_left_out {
                self.oracle.delivered(index, &block, &batches, &delivery);
            }
            self.queue_execution(index, &block, &batches, &delivery);
            let node = &mut self.nodes[index];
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
}
