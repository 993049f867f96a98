//! Many seeds, on all cores.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use serde::Serialize;
use suprabft_consensus::Timing;

use crate::{Outcome, coverage::PATHS, run_seed};

/// Fewer runs than this cannot be expected to reach every path.
const FULL_COVERAGE_RUNS: u64 = 500;
const MAX_FAILURES: usize = 10;

#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub seed: u64,
    pub violation: String,
    pub replay: String,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Campaign {
    pub ok: bool,
    pub seed: u64,
    pub runs: u64,
    pub blocks: u64,
    /// The longest recovery after a calm, in round timeouts.
    pub max_recovery_timeouts: f64,
    pub coverage: BTreeMap<&'static str, u64>,
    pub never_fired: Vec<&'static str>,
    pub failures: Vec<Failure>,
}

impl Campaign {
    /// Runs the seeds from `first` on, and stops early once several have failed.
    pub fn run(first: u64, runs: u64, nodes: Option<usize>, ran_one: impl Fn() + Sync) -> Self {
        let coverage = PATHS.into_iter().map(|path| (path, 0)).collect();
        let (next, total) =
            (AtomicU64::new(0), Mutex::new(Self { seed: first, coverage, ..Self::default() }));
        let work = || {
            while let Some(number) =
                Some(next.fetch_add(1, Relaxed)).filter(|number| *number < runs)
            {
                let seed = first.wrapping_add(number);
                let outcome = run_seed(seed, nodes, false);
                ran_one();
                if total.lock().expect("adding cannot panic").add(seed, nodes, outcome)
                    >= MAX_FAILURES
                {
                    return;
                }
            }
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));

        let mut campaign = total.into_inner().expect("adding cannot panic");
        campaign.failures.sort_by_key(|failure| failure.seed);
        if campaign.runs >= FULL_COVERAGE_RUNS && nodes.is_none() {
            campaign.never_fired =
                PATHS.into_iter().filter(|path| campaign.coverage[path] == 0).collect();
        }
        Self { ok: campaign.failures.is_empty() && campaign.never_fired.is_empty(), ..campaign }
    }

    /// Returns the number of failures so far.
    fn add(&mut self, seed: u64, nodes: Option<usize>, outcome: Outcome) -> usize {
        (self.runs, self.blocks) = (self.runs + 1, self.blocks + outcome.blocks);
        let timeouts = outcome.recovery.div_duration_f64(Timing::default().round_timeout);
        self.max_recovery_timeouts =
            self.max_recovery_timeouts.max((timeouts * 10.0).ceil() / 10.0);
        outcome
            .coverage
            .0
            .into_iter()
            .for_each(|(path, count)| *self.coverage.entry(path).or_default() += count);
        let size = nodes.map(|nodes| format!(" --nodes {nodes}")).unwrap_or_default();
        let replay = format!("suprabft sim --seed {seed} --runs 1{size} --trace");
        self.failures.extend(outcome.violation.map(|violation| Failure {
            seed,
            violation,
            replay,
        }));
        self.failures.len()
    }
}
