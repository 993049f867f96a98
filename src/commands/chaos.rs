//! `chaos`.

use std::{fs::File, io::Write, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use suprabft_testbed::chaos::{self, Fault, Options, Scenario, Verdict};

use crate::{args, context::Context, failure::Kind, output::note, signals};

/// Inflict random faults on real processes under load, and then give a verdict
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft chaos --duration 2m --report chaos.html\n  suprabft chaos --scenario kill-leader --nodes 7"
)]
pub struct Chaos {
    /// Fixes the schedule of faults [default: from the clock]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// No new fault begins after this long
    #[arg(long, value_name = "D", default_value = "60s", value_parser = args::duration)]
    duration: Duration,
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u8).range(4..=32))]
    nodes: u8,
    /// Use only this kind of fault; repeat it for several
    #[arg(long)]
    scenario: Vec<Scenario>,
    #[command(flatten)]
    terms: args::ParameterArgs,
    #[command(flatten)]
    engine: args::ProtocolArg,
    /// Write an HTML page about the run
    #[arg(long, value_name = "F")]
    report: Option<PathBuf>,
}

impl Chaos {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let create = |path: &PathBuf| {
            File::create(path).with_context(|| format!("cannot write {}", path.display()))
        };
        let page = self.report.as_ref().map(create).transpose()?;
        let seed = self.seed.unwrap_or(std::time::UNIX_EPOCH.elapsed()?.as_secs());
        note(format!("chaos on {} replicas with --seed {seed}", self.nodes));
        let options = Options {
            seed,
            nodes: self.nodes.into(),
            duration: self.duration,
            scenarios: self.scenario,
            parameters: self.terms.parameters(),
            protocol: self.engine.protocol,
        };
        let run = signals::interruptible(chaos::run(&options, &|line| note(line))).await?;
        if let Some(mut page) = page {
            page.write_all(chaos::report(&run, seed)?.as_bytes())?;
        }
        let verdict = &run.verdict;
        let mut value = json!(verdict);
        value["seed"] = json!(seed);
        value["logs"] = json!(run.logs);
        value["recoveries"] = run.history.faults.iter().map(recovery).collect();
        value["sicknesses"] = run.history.faults.iter().filter_map(gray_failure).collect();
        let Some(logs) = &run.logs else { return cx.out.result(&value, || summary(verdict)) };
        cx.out.text_only(|| summary(verdict));
        let violations = verdict.violations.join("; ");
        let message = format!("{violations}; the logs are in {}", logs.display());
        Err(Kind::Violation.because(message).with_result(value).into())
    }
}

fn recovery(fault: &Fault) -> Value {
    json!({
        "fault": fault.description,
        "ms": fault.recovery.as_millis() as u64,
        "all_ms": fault.caught_up.as_millis() as u64,
    })
}

fn gray_failure(fault: &Fault) -> Option<Value> {
    let comparison = fault.comparison?;
    let rounded = |figure: f64| (figure * 100.0).round() / 100.0;
    Some(json!({
        "fault": fault.description,
        "stopped_p50_ms": rounded(comparison.stopped.median_latency.as_secs_f64() * 1e3),
        "sick_p50_ms": rounded(comparison.degraded.median_latency.as_secs_f64() * 1e3),
        "latency_ratio": rounded(comparison.latency_ratio()),
        "throughput_ratio": rounded(comparison.throughput_ratio()),
        "called_slow_by": comparison.named_by,
    }))
}

fn summary(verdict: &Verdict) -> String {
    let Verdict { faults, acknowledged, lost, duplicated, forks, kv_operations, .. } = verdict;
    format!(
        "{}: {faults} faults, {acknowledged} acknowledged, {lost} lost, {duplicated} duplicated, \
         {forks} forks, {kv_operations} key-value operations\n\
         slowest recovery {} ms, peak memory {} MB",
        if verdict.ok { "ok" } else { "FAILED" },
        verdict.max_recovery_ms,
        verdict.max_rss_mb
    )
}
