//! `bench`.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, ensure};
use suprabft_client::Client;
use suprabft_testbed::{
    Plan, Regions,
    bench::{self, Load, Measurement, Target},
};

use crate::{
    args,
    context::Context,
    failure::Kind,
    output::{note, or_dash},
    signals, target,
};

const EXAMPLES: &str = "\
Examples:
  suprabft bench                                  find the highest sustained rate
  suprabft bench --rate 1000 --delay 50ms --down 1
  suprabft bench --rate 1000 --nodes 6 --regions 1,40,75/40,1,110/75,110,1
  suprabft bench --rate 1000,20000,50000 --plot latency.svg
  suprabft bench --rate 20000 --duration 2h --set retain=1m --replay-window 1m --timeline run.svg";

/// Measure throughput and latency on a fresh local cluster, or on the one at --endpoint
#[derive(clap::Args)]
#[command(mut_arg("replay_window", |arg| arg.conflicts_with("endpoint")))]
#[command(mut_arg("protocol", |arg| arg.conflicts_with("endpoint")))]
#[command(after_help = EXAMPLES, mut_arg("node", |arg| arg.hide(true).conflicts_with("nodes")))]
pub struct Bench {
    #[arg(long, value_name = "N", default_value_t = 4, conflicts_with = "endpoint")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    nodes: u8,
    /// Transactions a second, or several rates to try in turn [default: the highest sustained]
    #[arg(long, value_name = "R", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    rate: Vec<u64>,
    /// Bytes in a transaction
    #[arg(long, value_name = "B", default_value_t = 512)]
    #[arg(value_parser = clap::value_parser!(u32).range(16..=1 << 20))]
    size: u32,
    #[arg(long, value_name = "D", default_value = "30s", value_parser = args::duration)]
    duration: Duration,
    /// One-way delay between replicas
    #[arg(long, value_name = "L", default_value = "0ms", conflicts_with = "endpoint")]
    #[arg(value_parser = args::duration)]
    delay: Duration,
    /// One-way delays in milliseconds, a row for each region; replicas are dealt to those in turn
    #[arg(long, value_name = "MATRIX", conflicts_with_all = ["endpoint", "delay"])]
    regions: Option<Regions>,
    /// Hash as on a processor without SHA instructions, in the replicas and in the clients
    #[arg(long, conflicts_with = "endpoint")]
    no_sha: bool,
    /// Kill this many replicas first
    #[arg(long, value_name = "K", default_value_t = 0, conflicts_with = "endpoint")]
    down: u8,
    /// Send key-value puts, and wait for their agreed outcomes
    #[arg(long)]
    kv: bool,
    /// Write an SVG of latency against throughput
    #[arg(long, value_name = "F")]
    plot: Option<PathBuf>,
    /// Write an SVG of disk, memory, open files and latency over the last run
    #[arg(long, value_name = "F", conflicts_with = "endpoint")]
    timeline: Option<PathBuf>,
    /// A setting for every replica
    #[arg(long, value_name = "NAME=VALUE", value_parser = args::pair, conflicts_with = "endpoint")]
    set: Vec<(String, String)>,
    #[command(flatten)]
    terms: args::ParameterArgs,
    #[command(flatten)]
    engine: args::ProtocolArg,
    /// Time a new replica that joins after a third of the run; with --kv, put a million keys first
    #[arg(long, conflicts_with = "endpoint", requires = "rate")]
    join: bool,
    #[command(flatten)]
    target: target::Target,
}

impl Bench {
    pub async fn run(self, cx: &Context) -> Result<()> {
        ensure!(
            self.duration >= Duration::from_secs(1),
            Kind::Usage.because("--duration must be at least 1s")
        );
        if self.no_sha {
            suprabft_crypto::mask_sha_instructions();
        }
        let target = self.target()?;
        let load = Load { rate: 0, size: self.size as usize, duration: self.duration, kv: self.kv };
        let mut trials = Vec::new();
        if self.rate.is_empty() {
            note("Searching for the highest sustained rate; this takes a few minutes.");
            let each = |trial: &Measurement| {
                note(headline(trial));
                trials.push(trial.clone());
            };
            show(cx, &signals::interruptible(bench::find_highest(&target, load, each)).await?)?;
        }
        for rate in self.rate {
            let duration = humantime::format_duration(self.duration);
            note(format!("Offering {rate} transactions a second for {duration}."));
            let measurement =
                signals::interruptible(bench::measure(&target, Load { rate, ..load })).await?;
            show(cx, &measurement)?;
            trials.push(measurement);
        }
        let write = |path: PathBuf, svg: String| {
            std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))
        };
        if let Some(path) = self.plot {
            write(path, bench::plot(&trials)?)?;
        }
        if let (Some(path), Some(last)) = (self.timeline, trials.last()) {
            write(path, bench::timeline(last)?)?;
        }
        Ok(())
    }

    fn target(&self) -> Result<Target> {
        let endpoints = &self.target.endpoint;
        if endpoints.is_empty() {
            let mut settings = self.set.clone();
            if self.no_sha {
                settings.push(("sha_instructions".into(), "false".into()));
            }
            let plan = Plan {
                settings,
                parameters: self.terms.parameters(),
                protocol: self.engine.protocol,
                ..Plan::on_free_ports(self.nodes.into())
            };
            let (down, delay, joins) = (self.down.into(), self.delay, self.join);
            return Ok(Target::Fresh { plan, down, delay, regions: self.regions.clone(), joins });
        }
        let mut clients = Vec::new();
        for endpoint in endpoints {
            clients.push(self.target.finish(Client::builder([endpoint]).witnesses(endpoints))?);
        }
        Ok(Target::Existing(clients))
    }
}

fn headline(measurement: &Measurement) -> String {
    let Measurement { tps, rate, sustained, p50_ms, p99_ms, max_ms, .. } = measurement;
    let verdict = if *sustained { "sustained" } else { "not sustained" };
    format!(
        "{tps} tx/s of {rate} offered, {verdict}; \
         latency p50 {p50_ms} ms, p99 {p99_ms} ms, worst {max_ms} ms"
    )
}

fn show(cx: &Context, measurement: &Measurement) -> Result<()> {
    cx.out.result(measurement, || {
        let mut text = format!(
            "{}\na block every {} ms, {} ms from proposal to commit\n\
             replicas used {} cores, at most {} MB each, and wrote {} MB; restart in {} ms",
            headline(measurement),
            measurement.block_period_ms,
            or_dash(measurement.commit_p50_ms),
            or_dash(measurement.cpu_cores),
            or_dash(measurement.max_rss_mb),
            or_dash(measurement.written_mb),
            or_dash(measurement.restart_ms),
        );
        if let Some(tps) = measurement.catch_up_tps {
            text += &format!(", catch-up at {tps} tx/s");
        }
        if let Some(ratio) = measurement.written_per_byte {
            text += &format!("\neach wrote {ratio} bytes for each byte committed");
        }
        if let (Some(ms), Some(tps)) = (measurement.join_ms, measurement.tps_during_join) {
            text += &format!("\na new replica joined in {ms} ms, while the others did {tps} tx/s");
        }
        text
    })
}
