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

/// A sender and a receiver.
type Link = (usize, usize);

pub struct Network {
    pub weather: Weather,
    /// For each node, what its links take on top of the delay.
    pub distances: Vec<Duration>,
    nodes: usize,
    delay: Duration,
    blocked: BTreeSet<Link>,
}

impl Network {
    pub fn new(nodes: usize, delay: Duration) -> Self {
        Self {
            weather: Weather::default(),
            distances: vec![Duration::ZERO; nodes],
            nodes,
            delay,
            blocked: BTreeSet::new(),
        }
    }

    /// From now on nodes reach each other only if some group has both.
    pub fn partition(&mut self, groups: &[Vec<usize>]) {
        self.blocked.clear();
        for from in 0..self.nodes {
            for to in 0..self.nodes {
                if !groups.iter().any(|group| group.contains(&from) && group.contains(&to)) {
                    self.blocked.insert((from, to));
                }
            }
        }
    }

    pub fn cut(&mut self, senders: &[usize], receivers: &[usize]) {
        for from in senders {
            for to in receivers {
                self.blocked.insert((*from, *to));
            }
        }
    }

    pub fn joins(&self, one: usize, other: usize) -> bool {
        !self.blocked.contains(&(one, other)) && !self.blocked.contains(&(other, one))
    }

    /// Returns the links that were blocked.
    pub fn heal(&mut self) -> BTreeSet<Link> {
        std::mem::take(&mut self.blocked)
    }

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
        let delay = self.delay + self.distances[from] + self.distances[to];
        let first = delay + up_to(jitter, rng);
        let second = delay + up_to(jitter, rng);
        [first, second].into_iter().take(copies)
    }
}

pub fn up_to(limit: Duration, rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..=limit.as_micros() as u64))
}
