//! Many seeds, on all cores.

use std::{collections::BTreeMap, sync::Mutex};

use rayon::iter::{IntoParallelIterator, ParallelIterator};
use serde::Serialize;
use suprabft_chain::Protocol;
use suprabft_consensus::Timing;

use crate::{
    coverage::Path,
    scenario::{RunResult, Runs},
};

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
    pub fn run(first: u64, runs: u64, of: Runs, ran_one: impl Fn() + Sync) -> Self {
        let coverage = Path::names(of.protocol).map(|name| (name, 0)).collect();
        let total = Mutex::new(Self { seed: first, coverage, ..Self::default() });
        (0..runs).into_par_iter().all(|number| {
            let seed = first.wrapping_add(number);
            let outcome = of.run(seed);
            ran_one();
            let mut total = total.lock().expect("adding cannot panic");
            total.add(seed, of, outcome);
            total.failures.len() < MAX_FAILURES
        });

        let mut campaign = total.into_inner().expect("adding cannot panic");
        campaign.failures.sort_by_key(|failure| failure.seed);
        if campaign.runs >= FULL_COVERAGE_RUNS && of.nodes.is_none() {
            campaign.never_fired = Path::names(of.protocol).collect();
            campaign.never_fired.retain(|name| campaign.coverage[name] == 0);
        }
        campaign.ok = campaign.failures.is_empty() && campaign.never_fired.is_empty();
        campaign
    }

    fn add(&mut self, seed: u64, of: Runs, outcome: RunResult) {
        self.runs += 1;
        self.blocks += outcome.blocks;
        let timeouts = outcome.recovery.div_duration_f64(Timing::default().round_timeout);
        self.max_recovery_timeouts =
            self.max_recovery_timeouts.max((timeouts * 10.0).ceil() / 10.0);
        for (name, count) in outcome.coverage.0 {
            *self.coverage.entry(name).or_default() += count;
        }
        if let Some(violation) = outcome.violation {
            let mut replay = format!("suprabft sim --seed {seed} --runs 1");
            if let Some(nodes) = of.nodes {
                replay += &format!(" --nodes {nodes}");
            }
            if of.protocol != Protocol::default() {
                replay += &format!(" --protocol {}", of.protocol);
            }
            replay += " --trace";
            self.failures.push(Failure { seed, violation, replay });
        }
    }
}
