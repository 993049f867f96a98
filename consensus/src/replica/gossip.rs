//! Making up for loss: statuses, repeated timeouts, and reminders of waiting batches.

use suprabft_crypto::PublicKey;

use super::Replica;
use crate::{Event, Record, To, types::*};

impl Replica {
    pub(super) fn gossip(&mut self) {
        let now = self.now.elapsed;
        if self.status_timer.is_due(now) {
            self.send(To::All, Message::Status(self.status()));
            for digest in self.pool.sweep(self.tree.blocks().chain(self.term.tally.blocks())) {
                self.effects.write.record(Record::DropBatch(digest));
            }
        }
        if self.repeat_timer.is_due(now) && !self.term.timed_out.is_empty() {
            self.report(Event::Repeated);
            self.repeat(To::All);
        }
        if self.reminder_timer.is_due(now) {
            self.remind();
        }
    }

    pub(super) fn on_connected(&mut self, peer: PublicKey) {
        self.send(To::One(peer), Message::Status(self.status()));
        self.repeat(To::One(peer));
        let waiting: Vec<_> = self.pool.offered_by(&self.me).take(MAX_DIGESTS).collect();
        if !waiting.is_empty() {
            self.send(To::One(peer), Message::Reminder(waiting));
        }
    }

    pub(super) fn on_status(&mut self, from: PublicKey, theirs: Status) {
        let before = self.peers.update(from, theirs, self.now);
        let ours = self.status();
        if theirs.epoch != ours.epoch {
            return;
        }
        if before.is_some_and(|before| before.epoch < ours.epoch) {
            // It could not verify what we sent while it was still in the old epoch.
            self.repeat(To::One(from));
        } else if theirs.round < ours.round || theirs.lock_round < ours.lock_round {
            self.send(To::One(from), self.entry_certificate());
        }
    }

    /// What brings a peer into our round. A TC carries our lock too.
    fn entry_certificate(&self) -> Message {
        let lock = self.voting().lock.clone();
        match self.voting().entry_tc() {
            Some(tc) => Message::Tc(Tc { qc: lock, ..tc.clone() }),
            None => Message::Qc(lock),
        }
    }

    fn repeat(&mut self, to: To) {
        self.send(to, self.entry_certificate());
        let votes = self.term.sent.iter().map(|(_, message)| (to, message.clone()));
        self.effects.sends.extend(votes);
    }

    /// Offers again what has waited for a whole period, by digest, since most peers will have it.
    fn remind(&mut self) {
        let waiting: Vec<_> = self.pool.offered_by(&self.me).take(MAX_DIGESTS).collect();
        let overdue: Vec<_> =
            waiting.iter().filter(|d| self.overdue.contains(d)).copied().collect();
        self.overdue = waiting.into_iter().collect();
        if !overdue.is_empty() {
            self.send(To::All, Message::Reminder(overdue));
        }
        if let Some(change) = self.term.change.clone() {
            self.send(To::All, Message::Change(change));
        }
    }
}
