//! `shared-memory`.

use anyhow::{Result, ensure};
use serde_json::json;
use suprabft_shared_memory::internal::{
    Report, Scheduler, Shape, Solution, Summary, Trials, solve,
};

use crate::{
    context::Context,
    failure::Kind,
    output::{progress, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    Run(Run),
    Solve(Solve),
}

impl Command {
    pub fn run(self, cx: &Context) -> Result<()> {
        match self {
            Self::Run(command) => command.run(cx),
            Self::Solve(command) => command.run(cx),
        }
    }
}

/// Agree on a bit many times, with threads that stop for ever, and count rounds and steps
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft shared-memory run --threads 8 --runs 1000\n  suprabft shared-memory run --threads 8 --runs 1000 --seed 7"
)]
pub struct Run {
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    #[arg(long, value_name = "R", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// A coin is settled K·N from zero
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(2..=64))]
    k: u32,
    /// In each run, up to this many stop for ever at a random step [default: all but one]
    #[arg(long, value_name = "M")]
    stop: Option<u16>,
    /// Let an adversary schedule every step, in place of real threads. A seed always gives the same
    /// runs
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
}

impl Run {
    fn run(self, cx: &Context) -> Result<()> {
        let stops = self.stop.unwrap_or(self.threads - 1);
        ensure!(stops < self.threads, Kind::Usage.because("--stop must be less than --threads"));
        let trials = Trials {
            shape: Shape::new(self.threads.into(), self.k)?,
            runs: self.runs,
            stops: stops.into(),
            scheduler: self.seed.map_or(Scheduler::Threads, |seed| Scheduler::Adversary { seed }),
        };
        let bar = progress(self.runs, "runs");
        let report = trials.run(|| bar.inc(1))?;
        drop(bar);
        if report.disagreements == 0 && report.invalid == 0 {
            return cx.out.result(&report, || summary(&report));
        }
        cx.out.text_only(|| summary(&report));
        let failure = Kind::Violation.because("a run has broken agreement or validity");
        Err(failure.with_result(json!(report)).into())
    }
}

fn summary(report: &Report) -> String {
    let Report { runs, disagreements, invalid, decided, stopped, rounds, steps } = report;
    let row = |name: &str, it: &Summary| {
        let [min, p50, p90, p99, max] =
            [it.min, it.p50, it.p90, it.p99, it.max].map(|number| number.to_string());
        [name.into(), format!("{:.1}", it.mean), min, p50, p90, p99, max]
    };
    let spread = table(
        ["of a run", "mean", "min", "p50", "p90", "p99", "max"],
        [row("rounds", rounds), row("steps", steps)],
    );
    format!(
        "{spread}\n{runs} runs, {disagreements} disagreements, {invalid} invalid decisions; \
         {decided} threads decided, and {stopped} stopped for ever"
    )
}

/// Work out one coin's probabilities and expected steps, over all schedulers
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft shared-memory solve --processes 4 --k 2")]
pub struct Solve {
    #[arg(long, value_name = "N")]
    processes: usize,
    /// The coin is settled K·N from zero
    #[arg(long, default_value_t = 2)]
    k: u32,
}

impl Solve {
    fn run(self, cx: &Context) -> Result<()> {
        let solution = solve(self.processes, self.k).map_err(|error| match error {
            suprabft_shared_memory::Error::TooLarge(_) => Kind::Refused.because(error),
            _ => Kind::Usage.because(error),
        })?;
        let Solution { states, choices, transitions, all_one, split, min_steps, max_steps } =
            solution;
        cx.out.result(&solution, || {
            format!(
                "states       {states}\nchoices      {choices}\ntransitions  {transitions}\n\
                 all_one      {all_one:.9}\nsplit        {split:.9}\n\
                 min_steps    {min_steps:.3}\nmax_steps    {max_steps:.3}"
            )
        })
    }
}
