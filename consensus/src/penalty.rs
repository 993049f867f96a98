//! Time that one validator has made the others lose, and that it repays by being treated as slow.
//!
//! Each moment lost must be repaid many times over. So however a validator alternates between
//! good and bad behaviour, it can waste only a small part of the time.

use std::time::Duration;

/// A validator may waste its share of the time, divided by this.
pub(crate) const FRUGALITY: u64 = 3;

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// What is lost takes this many times as long to repay.
    pub payback: u32,
    /// So much may be owed without being treated as slow.
    pub grace: Duration,
    pub largest: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Penalty {
    repaid_at: Duration,
    /// It has passed the grace, and has not behaved since it was repaid.
    is_slow: bool,
}

impl Penalty {
    pub fn add(&mut self, lost: Duration, terms: Terms, now: Duration) {
        let Terms { payback, grace, largest } = terms;
        let owed = self.repaid_at.saturating_sub(now) + lost * payback;
        self.repaid_at = now + owed.min(largest * payback);
        self.is_slow |= owed > grace * payback;
    }

    pub fn note_good_behaviour(&mut self, now: Duration) {
        if now >= self.repaid_at {
            self.is_slow = false;
        }
    }

    pub fn is_slow(&self) -> bool {
        self.is_slow
    }

    /// Once a slow validator has repaid, it gets another chance.
    pub fn is_repaying(&self, now: Duration) -> bool {
        self.is_slow && now < self.repaid_at
    }
}
