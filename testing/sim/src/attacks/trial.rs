//! One metered run under steady load, and what the honest clients see of it.

use std::{ops::Range, time::Duration};

use suprabft_chain::{Batch, Protocol, TxId};

use super::catalogue::{Attack, Audience};
use crate::{
    action::{Action, Load, Stop},
    meter::LINK_BYTES_PER_SECOND,
    sabotage::Tactic,
    setup::Setup,
    world::World,
};

/// One way.
const DELAY: Duration = Duration::from_millis(20);
const SYNC_TIME: Duration = Duration::from_millis(2);
const TRANSACTION_BYTES: u32 = 512;
/// An honest replica seals about one batch in a round.
const SEALING_INTERVAL: Duration = DELAY;
const TICK: Duration = Duration::from_millis(1);

/// The first seconds, in which every attacker is still trusted, count like the others.
const LENGTH: Duration = Duration::from_secs(24);
/// Long enough for an attacker to lose its trust, to win it back, and to strike again.
const LONG_LENGTH: Duration = Duration::from_secs(40);
/// The latecomer starts at the beginning of this time, and its clients submit until the end.
const LATECOMER_SUBMITS: Range<Duration> = Duration::from_secs(4)..Duration::from_secs(5);
const LATECOMER_BATCH: Load = Load { transactions: 1, bytes_each: TRANSACTION_BYTES };
/// In an overloaded run, what is delivered in this time gives the capacity.
const OVERLOAD: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(3);

struct Submission {
    node: usize,
    id: TxId,
    at: Duration,
}

/// What the clients of the audience got. One batch stands for its transactions.
pub struct Service {
    /// For each node of the audience, the part of its batches that it delivered in time.
    pub delivered: Vec<f64>,
    /// What was not delivered counts as if it had been, at the end.
    pub median_latency: Duration,
    pub violation: Option<String>,
}

pub struct Trial {
    world: World,
    honest: Vec<usize>,
    faulty: Vec<usize>,
    latecomer: Option<usize>,
    submissions: Vec<Submission>,
}

impl Trial {
    /// Without an attack, the faulty validators are stopped. They are spread among the others, so
    /// that as few honest leaders as can be follow one another.
    pub fn new(
        protocol: Protocol,
        validators: usize,
        audience: Audience,
        attack: Option<&Attack>,
    ) -> Self {
        let (faulty, honest): (Vec<_>, _) =
            (0..validators).partition(|node| *node > 0 && node % 3 == 0);
        let mut setup = Setup {
            protocol,
            weights: vec![1; validators],
            delay: DELAY,
            disk_time: SYNC_TIME,
            metered: true,
            ..Setup::default()
        };
        let mut latecomer = None;
        if audience == Audience::Latecomer {
            setup.weights.push(0);
            latecomer = Some(validators);
        }
        if let Some(attack) = attack {
            for node in &faulty {
                setup.saboteurs.push((*node, attack.tactics.to_vec()));
                setup.traitors.push((*node, attack.behaviours.to_vec()));
            }
        }
        let mut world = World::new(setup);
        for node in 0..validators {
            world.apply(Action::Start(node));
        }
        world.run_for(2 * DELAY);
        if attack.is_none() {
            for node in &faulty {
                world.apply(Action::Stop(*node, Stop::Crash));
            }
        }
        Self { world, honest, faulty, latecomer, submissions: Vec::new() }
    }

    /// Offers twice what the links can carry. Returns the batch with which each honest validator
    /// would offer half of what was delivered.
    pub fn half_of_capacity(mut self) -> Load {
        let link_bytes = LINK_BYTES_PER_SECOND as f64 * SEALING_INTERVAL.as_secs_f64();
        let filling = link_bytes / Batch::space_for(TRANSACTION_BYTES as usize) as f64;
        let overload = Load { transactions: 2 * filling as u32, bytes_each: TRANSACTION_BYTES };
        while self.is_before(OVERLOAD.end) {
            self.tick(overload, None);
        }
        let times = self
            .submissions
            .iter()
            .filter_map(|sent| self.world.delivery_time(sent.node, &sent.id));
        let delivered = times.filter(|time| OVERLOAD.contains(time)).count() as f64;
        let intervals = (OVERLOAD.end - OVERLOAD.start).div_duration_f64(SEALING_INTERVAL);
        let carried = delivered / (intervals * self.honest.len() as f64);
        Load { transactions: (f64::from(overload.transactions) * carried / 2.0) as u32, ..overload }
    }

    pub fn run(mut self, batch: Load, attack: Option<&Attack>) -> Service {
        let lies_low = attack.is_some_and(|attack| attack.tactics.contains(&Tactic::LieLow));
        let length = if lies_low { LONG_LENGTH } else { LENGTH };
        while self.is_before(length) && !self.latecomer_is_served() {
            self.tick(batch, attack);
        }
        let audience = match self.latecomer {
            Some(latecomer) => vec![latecomer],
            None => self.honest.clone(),
        };
        let mut delivered = vec![0.0; audience.len()];
        let offered = self.submissions.iter().filter(|sent| sent.node == audience[0]).count();
        let mut latencies = Vec::new();
        for Submission { node, id, at } in &self.submissions {
            let Some(place) = audience.iter().position(|member| member == node) else { continue };
            let done = self.world.delivery_time(*node, id).unwrap_or(Duration::MAX);
            if done <= length {
                delivered[place] += 1.0 / offered as f64;
            }
            latencies.push(done.min(length) - *at);
        }
        latencies.sort();
        Service {
            delivered,
            median_latency: latencies.get(latencies.len() / 2).copied().unwrap_or(length),
            violation: self.world.violation().map(str::to_owned),
        }
    }

    fn is_before(&self, end: Duration) -> bool {
        self.world.now < end && self.world.violation().is_none()
    }

    fn latecomer_is_served(&self) -> bool {
        let Some(latecomer) = self.latecomer else { return false };
        let last = self.submissions.iter().rev().find(|sent| sent.node == latecomer);
        self.world.now >= LATECOMER_SUBMITS.end
            && last.is_some_and(|sent| self.world.has_delivered(latecomer, &sent.id))
    }

    fn tick(&mut self, batch: Load, attack: Option<&Attack>) {
        let now = self.world.now;
        // The nodes are out of step with each other.
        let is_due = |node: usize, every: Duration| {
            (now.as_millis() + 3 * node as u128).is_multiple_of(every.as_millis())
        };
        for node in self.honest.clone() {
            if is_due(node, SEALING_INTERVAL) {
                self.submit(node, batch);
            }
        }
        for node in self.faulty.clone() {
            if let Some(stream) = attack.and_then(|attack| attack.stream)
                && is_due(node, stream.every)
            {
                self.world.apply(Action::SubmitMany(node, id_of(node, now), stream.batch));
            }
        }
        if let Some(latecomer) = self.latecomer
            && LATECOMER_SUBMITS.contains(&now)
        {
            self.world.apply(Action::Start(latecomer));
            if is_due(latecomer, SEALING_INTERVAL) {
                self.submit(latecomer, LATECOMER_BATCH);
            }
        }
        self.world.run_for(TICK);
    }

    fn submit(&mut self, node: usize, batch: Load) {
        let at = self.world.now;
        let id = id_of(node, at);
        self.world.apply(Action::SubmitMany(node, id, batch));
        self.submissions.push(Submission { node, id, at });
    }
}

fn id_of(node: usize, at: Duration) -> TxId {
    TxId::of(format!("{node} at {at:?}").as_bytes())
}
