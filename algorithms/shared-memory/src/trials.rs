//! Many agreements, on real threads or under the adversary, each judged and counted.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use fastrand::Rng;
use serde::Serialize;

use crate::{
    Consensus, Decision, Error,
    adversary::Adversary,
    distribution::{Distribution, Summary},
    memory::{PlainMemory, Shape},
    process::Process,
};

/// A thread gives up its core before one step in so many. Otherwise, with more threads than cores,
/// one would decide before the next had begun.
const STEPS_PER_YIELD: u32 = 3;
/// A process that stops does so within this many scans' worth of steps.
const SCANS_BEFORE_STOP: u64 = 8;

#[derive(Clone, Copy)]
pub enum Scheduler {
    Threads,
    /// Run i is drawn from `seed` + i, and is always the same.
    Adversary {
        seed: u64,
    },
}

pub struct Trials {
    pub shape: Shape,
    pub runs: u64,
    /// In each run, up to this many processes are told to stop for ever.
    pub stops: usize,
    pub scheduler: Scheduler,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Report {
    pub runs: u64,
    /// Runs in which both bits were decided.
    pub disagreements: u64,
    /// Runs that decided a bit which no process had written.
    pub invalid: u64,
    /// Processes that decided, and that stopped before they could.
    pub decided: u64,
    pub stopped: u64,
    /// Of each run, the highest round in which a process decided.
    pub rounds: Summary,
    /// Of each run, the steps of all its processes.
    pub steps: Summary,
}

/// What one process is to do.
#[derive(Clone, Copy)]
struct Part {
    input: bool,
    max_steps: u64,
}

impl Trials {
    pub fn run(&self, mut after_each: impl FnMut()) -> Result<Report, Error> {
        let mut report = Report { runs: self.runs, ..Report::default() };
        let mut rounds = Distribution::default();
        let mut steps = Distribution::default();
        for run in 0..self.runs {
            let (parts, decisions) = self.run_one(run)?;
            report.judge(&parts, &decisions);
            rounds.record(decisions.iter().flatten().map(|it| it.round).max().unwrap_or(0));
            let steps_of = |(part, decision): (&Part, &Option<Decision>)| {
                decision.map_or(part.max_steps, |decision| decision.steps)
            };
            steps.record(parts.iter().zip(&decisions).map(steps_of).sum());
            after_each();
        }
        report.rounds = rounds.summary(|round| round);
        report.steps = steps.summary(u64::next_power_of_two);
        Ok(report)
    }

    fn run_one(&self, run: u64) -> Result<(Vec<Part>, Vec<Option<Decision>>), Error> {
        let mut random = match self.scheduler {
            Scheduler::Threads => Rng::new(),
            Scheduler::Adversary { seed } => Rng::with_seed(seed.wrapping_add(run)),
        };
        let parts = self.draw_parts(&mut random);
        let decisions = match self.scheduler {
            Scheduler::Threads => on_threads(self.shape, &parts)?,
            Scheduler::Adversary { .. } => under_adversary(self.shape, &parts, &mut random)?,
        };
        Ok((parts, decisions))
    }

    fn draw_parts(&self, random: &mut Rng) -> Vec<Part> {
        let stops = random.usize(..=self.stops);
        let latest_stop = SCANS_BEFORE_STOP * self.shape.processes as u64;
        let mut parts = Vec::new();
        for index in 0..self.shape.processes {
            let max_steps = if index < stops { random.u64(..latest_stop) } else { u64::MAX };
            parts.push(Part { input: random.bool(), max_steps });
        }
        random.shuffle(&mut parts);
        parts
    }
}

impl Report {
    fn judge(&mut self, parts: &[Part], decisions: &[Option<Decision>]) {
        let decided: Vec<bool> = decisions.iter().flatten().map(|it| it.value).collect();
        let was_written = |bit: &bool| parts.iter().any(|it| it.input == *bit && it.max_steps > 0);
        self.disagreements += u64::from(decided.contains(&false) && decided.contains(&true));
        self.invalid += u64::from(!decided.iter().all(was_written));
        self.decided += decided.len() as u64;
        self.stopped += (parts.len() - decided.len()) as u64;
    }
}

fn on_threads(shape: Shape, parts: &[Part]) -> Result<Vec<Option<Decision>>, Error> {
    let has_begun = &AtomicBool::new(false);
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for (proposer, part) in Consensus::of(shape).proposers().into_iter().zip(parts) {
            threads.push(thread::Builder::new().spawn_scoped(scope, move || {
                while !has_begun.load(SeqCst) {
                    thread::yield_now();
                }
                proposer.propose_while(part.input, |steps| {
                    if fastrand::u32(..STEPS_PER_YIELD) == 0 {
                        thread::yield_now();
                    }
                    steps < part.max_steps
                })
            }));
        }
        has_begun.store(true, SeqCst);

        let mut decisions = Vec::new();
        for thread in threads {
            let no_thread = |why| Error::TooLarge(format!("cannot start so many threads: {why}"));
            decisions.push(thread.map_err(no_thread)?.join().expect("a process never panics")?);
        }
        Ok(decisions)
    })
}

fn under_adversary(
    shape: Shape,
    parts: &[Part],
    random: &mut Rng,
) -> Result<Vec<Option<Decision>>, Error> {
    let mut adversary = Adversary::new(random.fork());
    let mut memory = PlainMemory::new(shape);
    let mut processes = Vec::new();
    let mut flips = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        processes.push(Process::new(index, part.input));
        flips.push(random.fork());
    }

    let mut steps = vec![0; parts.len()];
    let mut decisions = vec![None; parts.len()];
    let mut running: Vec<usize> = (0..parts.len()).collect();
    loop {
        running
            .retain(|&index| decisions[index].is_none() && steps[index] < parts[index].max_steps);
        if running.is_empty() {
            return Ok(decisions);
        }
        let index = adversary.pick(&running, &processes, &memory);
        let process = &mut processes[index];
        process.step(&mut memory, || flips[index].bool())?;
        steps[index] += 1;
        if let Some(value) = process.decision() {
            decisions[index] =
                Some(Decision { value, round: process.round().0, steps: steps[index] });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Decision, Part, Report};

    #[test]
    fn the_judge_sees_a_disagreement_and_a_bit_that_nobody_wrote() {
        let parts = [Part { input: true, max_steps: 9 }, Part { input: false, max_steps: 0 }];
        let judged = |bits: [Option<bool>; 2]| {
            let mut report = Report::default();
            let decision = |value| Decision { value, round: 2, steps: 6 };
            report.judge(&parts, &bits.map(|bit| bit.map(decision)));
            [report.disagreements, report.invalid, report.stopped]
        };
        assert_eq!(judged([Some(true), None]), [0, 0, 1]);
        assert_eq!(judged([Some(false), None]), [0, 1, 1]);
        assert_eq!(judged([Some(true), Some(false)]), [1, 1, 0]);
    }
}
