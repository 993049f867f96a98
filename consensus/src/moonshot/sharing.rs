//! Who is sent whole QCs, and when to ask for them.
//!
//! Prepares go to everyone, so a replica mostly makes each QC itself. One that has heard votes and
//! still has no certificate says so, and is then sent every QC for a while. So a faulty voter that
//! favours some replicas can hold up the others once, and not in each round.

use std::{collections::BTreeMap, time::Duration};

use suprabft_crypto::PublicKey;

use crate::timing::Timing;

pub struct Sharing {
    timing: Timing,
    /// Each with the time until which it is sent QCs.
    askers: BTreeMap<PublicKey, Duration>,
    /// When to ask, if the present round has not ended by then.
    overdue_at: Option<Duration>,
    /// The replica does not ask again before this.
    silent_until: Duration,
}

impl Sharing {
    pub fn new(timing: Timing) -> Self {
        Self { timing, askers: BTreeMap::new(), overdue_at: None, silent_until: Duration::ZERO }
    }

    pub fn add_asker(&mut self, peer: PublicKey, now: Duration) {
        self.askers.insert(peer, now + self.timing.sharing_time());
    }

    /// Those that are sent a QC now.
    pub fn askers(&mut self, now: Duration) -> Vec<PublicKey> {
        self.askers.retain(|_, until| now < *until);
        self.askers.keys().copied().collect()
    }

    pub fn enter_round(&mut self) {
        self.overdue_at = None;
    }

    /// Has the replica ask at the time `due`, unless the round ends first.
    pub fn expect_qc_by(&mut self, due: Duration) {
        self.overdue_at.get_or_insert(due);
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.overdue_at?.max(self.silent_until))
    }

    /// Returns whether it is time to ask, and if so takes that as done.
    pub fn tick(&mut self, now: Duration) -> bool {
        let is_due = self.deadline().is_some_and(|due| now >= due);
        if is_due {
            self.silent_until = now + self.timing.repeat_interval();
        }
        is_due
    }
}
