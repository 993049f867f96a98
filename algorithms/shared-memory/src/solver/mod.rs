//! One coin as a Markov decision process, in which the scheduler makes the choices.

mod iteration;
mod states;

use serde::Serialize;

use self::states::DecisionProcess;
use crate::{Error, memory::Shape};

/// See [`work`]. A size at this limit takes up to a minute.
const MAX_WORK: f64 = 2e8;

#[derive(Debug, Serialize)]
pub struct Solution {
    pub states: u64,
    pub choices: u64,
    pub transitions: u64,
    /// The least probability that every process returns 1.
    pub all_one: f64,
    /// The greatest probability that the results differ.
    pub split: f64,
    /// The least and the greatest expected number of steps until all have returned.
    pub min_steps: f64,
    pub max_steps: f64,
}

pub fn solve(processes: usize, k: u32) -> Result<Solution, Error> {
    let shape = Shape { coins: 1, ..Shape::new(processes, k)? };
    if work(processes, k) > MAX_WORK {
        return Err(Error::TooLarge(format!(
            "{processes} processes with K = {k} are too large to solve; {}",
            what_fits(processes)
        )));
    }
    let process = DecisionProcess::build(shape);
    let values = iteration::initial_values(&process);
    Ok(Solution {
        states: process.size.states,
        choices: process.size.choices,
        transitions: process.size.transitions,
        all_one: values.all_one,
        split: values.split,
        min_steps: values.min_steps,
        max_steps: values.max_steps,
    })
}

/// A bound on the states that are stored, times the length of the walk, with which the number of
/// sweeps grows. Time runs out long before memory does.
fn work(processes: usize, k: u32) -> f64 {
    let (n, k) = (processes as f64, f64::from(k));
    let censuses: f64 = (1..states::PHASES.len()).map(|i| (n + i as f64) / i as f64).product();
    let counters = 2.0 * (k + 1.0) * n;
    censuses * counters * (k * n).powi(2)
}

fn what_fits(processes: usize) -> String {
    match (2..).take_while(|k| work(processes, *k) <= MAX_WORK).last() {
        Some(k) => format!("for them, K can be up to {k}"),
        None => {
            let most = (1..).take_while(|processes| work(*processes, 2) <= MAX_WORK).count();
            format!("at most {most} processes fit")
        }
    }
}
