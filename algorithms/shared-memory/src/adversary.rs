//! A scheduler that works against agreement. It sees all state, flips that are not yet added too,
//! but no flip to come.

use fastrand::Rng;

use crate::{
    coin::Toss,
    memory::{Memory, PlainMemory},
    process::{Phase, Process},
};

/// One step in so many goes to another process, in [`Tactic::Bursts`].
const BURST_STEPS: u32 = 8;

#[derive(Clone, Copy)]
enum Tactic {
    Random,
    /// Lets a process run on for a while, so that some get rounds ahead of others.
    Bursts,
    /// Brings all into each coin, and tries to have them leave it with different sides.
    Splitting,
}

pub struct Adversary {
    random: Rng,
    tactic: Tactic,
    last: usize,
}

impl Adversary {
    pub fn new(mut random: Rng) -> Self {
        let tactics = [Tactic::Random, Tactic::Bursts, Tactic::Splitting, Tactic::Splitting];
        Self { tactic: tactics[random.usize(..tactics.len())], random, last: 0 }
    }

    /// Which of the `running` takes the next step.
    pub fn pick(&mut self, running: &[usize], all: &[Process], memory: &PlainMemory) -> usize {
        let any = running[self.random.usize(..running.len())];
        self.last = match self.tactic {
            Tactic::Random => any,
            Tactic::Bursts => {
                let goes_on = running.contains(&self.last) && self.random.u32(..BURST_STEPS) != 0;
                if goes_on { self.last } else { any }
            }
            Tactic::Splitting => split(running, all, memory).unwrap_or(any),
        };
        self.last
    }
}

/// The steps of one round, in the order in which the adversary lets them happen.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    /// What leads into the coin.
    Entering,
    Helpful,
    Neutral,
    Harmful,
    /// Others would follow a process that showed its side of the coin.
    Leaving,
}

fn split(running: &[usize], all: &[Process], memory: &PlainMemory) -> Option<usize> {
    let round = running.iter().map(|index| all[*index].round()).min()?;
    let counter = memory.read_counter(memory.shape().coin_of(round)?);
    let barrier = memory.shape().barrier;
    let side_taken = all.iter().find_map(|process| match process.phase() {
        Phase::Writing(next) if process.round() == round => next.preference,
        _ => None,
    });
    // Until one has left, the nearer barrier will do.
    let wants_heads = side_taken.map_or(counter >= 0, |side| !side);

    let urgency = |process: &Process| match process.phase() {
        Phase::Writing(next) if next.round > round => Urgency::Leaving,
        Phase::Tossing(Toss::Adding { heads }) if heads == wants_heads => Urgency::Helpful,
        Phase::Tossing(Toss::Adding { .. }) => Urgency::Harmful,
        Phase::Tossing(Toss::Reading) if counter.abs() >= barrier => {
            if (counter > 0) == wants_heads { Urgency::Helpful } else { Urgency::Harmful }
        }
        Phase::Tossing(_) => Urgency::Neutral,
        _ => Urgency::Entering,
    };
    // Writes come before scans, so that each scan finds a rival.
    let order = |index: &usize| {
        let process = &all[*index];
        (process.round(), urgency(process), matches!(process.phase(), Phase::Scanning(_)))
    };
    running.iter().copied().min_by_key(order)
}
