//! What becomes of a message between two nodes.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weather {
    pub loss_percent: u8,
    pub duplicate_percent: u8,
    /// Each copy is held for up to this long on top of the link delay, which reorders messages.
    pub jitter: Duration,
}

#[derive(Default)]
pub struct Network {
    pub delay: Duration,
    pub weather: Weather,
    /// Senders and the receivers that they cannot reach.
    pub blocked: BTreeSet<(usize, usize)>,
}

impl Network {
    /// How long each copy of a message takes. There are none if it is lost.
    pub fn transit(
        &self,
        from: usize,
        to: usize,
        rng: &mut Rng,
    ) -> impl Iterator<Item = Duration> + use<> {
        let Weather { loss_percent, duplicate_percent, jitter } = self.weather;
        let lost = self.blocked.contains(&(from, to)) || rng.u8(..100) < loss_percent;
        let copies = if lost { 0 } else { 1 + usize::from(rng.u8(..100) < duplicate_percent) };
        [(); 2].map(|()| self.delay + up_to(jitter, rng)).into_iter().take(copies)
    }
}

pub fn up_to(limit: Duration, rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..=limit.as_micros() as u64))
}
