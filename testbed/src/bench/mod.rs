//! Measures real replica processes through the public API, with default settings.

mod load;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use futures::future::try_join_all;
pub use load::Load;
use serde::{Deserialize, Serialize};
use suprabft_client::Client;

use crate::{Cluster, Plan, Scratch, chart::Chart, process::Usage, web};

/// A rate is sustained if all of it commits with the 99th percentile below this.
const SUSTAINED_P99_MS: f64 = 1000.0;
const TRIAL: Duration = Duration::from_secs(6);
/// A search begins with this load, and counts no transaction as smaller than the usual one.
const FIRST_BYTES_PER_SECOND: u64 = 10 << 20;
const USUAL_SIZE: usize = 512;
/// A search ends when it knows the rate to one part in this many.
const PRECISION: u64 = 12;
const PATIENCE: Duration = Duration::from_secs(60);

pub enum Target {
    Fresh {
        nodes: usize,
        down: usize,
        delay: Duration,
    },
    /// One client for each replica that is to take load.
    Existing(Vec<Client>),
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Measurement {
    pub rate: u64,
    pub sustained: bool,
    pub committed: u64,
    pub tps: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    pub block_period_ms: f64,
    /// These need the processes, and so are `None` for an existing cluster.
    pub commit_p50_ms: Option<f64>,
    pub max_rss_mb: Option<f64>,
    /// Over all replicas.
    pub cpu_cores: Option<f64>,
    pub written_mb: Option<f64>,
    /// From SIGKILL of one replica after the load until it answers again.
    pub restart_ms: Option<f64>,
    /// How fast a replica that was down fetched the whole run.
    pub catch_up_tps: Option<f64>,
    pub tps_by_second: Vec<u64>,
    pub rss_mb_by_second: Vec<u64>,
}

fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

pub async fn measure(target: &Target, load: Load) -> Result<Measurement> {
    let (nodes, down, delay) = match *target {
        Target::Existing(ref clients) => return apply(clients, load).await,
        Target::Fresh { nodes, down, delay } => (nodes, down, delay),
    };
    ensure!(3 * down < nodes, "with {down} of {nodes} down there is no quorum; lower --down");
    let mut scratch = Scratch::new(&Plan::on_free_ports(nodes))?;
    scratch.cluster.direct = delay.is_zero();
    scratch.up().await?;
    scratch.delay(delay).await?;
    let all = scratch.indexes();
    let (up, absent) = all.split_at(nodes - down);
    scratch.kill_all(absent)?;
    let client = |index: &usize| Ok(scratch.client_of(&[*index])?.timeout(PATIENCE).build()?);
    let clients = up.iter().map(client).collect::<Result<Vec<_>>>()?;

    let began = Instant::now();
    let mut watched = Watched::default();
    let mut measurement = tokio::select! {
        measured = apply(&clients, load) => measured?,
        failed = watched.follow(&scratch, up) => return Err(failed),
    };
    let usages: Vec<_> = up.iter().filter_map(|index| scratch.usage(*index)).collect();
    let sum = |of: fn(&Usage) -> f64| usages.iter().map(of).sum::<f64>();
    let cores = sum(|usage| usage.cpu_seconds) / began.elapsed().as_secs_f64();
    measurement.cpu_cores = Some(hundredths(cores));
    measurement.written_mb = Some(sum(|usage| usage.written_mb).round());
    measurement.max_rss_mb =
        Some(usages.iter().map(|usage| usage.peak_rss_mb).fold(0.0, f64::max).round());
    let mut commit_ms: Vec<_> = watched.commit_ms.into_values().collect();
    commit_ms.sort_by(f64::total_cmp);
    measurement.commit_p50_ms = commit_ms.get(commit_ms.len() / 2).copied().map(tenths);
    measurement.rss_mb_by_second = watched.rss_mb;
    aftermath(&scratch, absent.first(), clients.len() as u64, &mut measurement).await?;
    Ok(measurement)
}

async fn apply(clients: &[Client], load: Load) -> Result<Measurement> {
    // Connections are made and the committee learned before the clock starts.
    let warm_ups =
        clients.iter().map(|client| client.submit(format!("warm-up {}", fastrand::u128(..))));
    let first_height = try_join_all(warm_ups).await?.iter().map(|r| r.height).max().unwrap_or(0);
    let tally = load.apply(clients).await?;
    let at = |quantile| tenths(tally.latencies.value_at_quantile(quantile) as f64 / 1e3);
    let seconds = load.duration.as_secs_f64();
    let committed = tally.positions.len() as u64;
    let blocks = tally.last_height.saturating_sub(first_height).max(1);
    Ok(Measurement {
        rate: load.rate,
        sustained: committed == load.total() && at(0.99) < SUSTAINED_P99_MS,
        committed,
        tps: (tally.in_time as f64 / seconds).round(),
        p50_ms: at(0.5),
        p90_ms: at(0.9),
        p99_ms: at(0.99),
        max_ms: at(1.0),
        block_period_ms: tenths(seconds * 1e3 / blocks as f64),
        tps_by_second: tally.by_second,
        ..Measurement::default()
    })
}

#[derive(Default)]
struct Watched {
    commit_ms: BTreeMap<u64, f64>,
    rss_mb: Vec<u64>,
}

impl Watched {
    /// Samples the latest rounds of the first replica, and the memory of all, until one fails.
    async fn follow(&mut self, cluster: &Cluster, up: &[usize]) -> anyhow::Error {
        let mut second = tokio::time::interval(Duration::from_secs(1));
        loop {
            second.tick().await;
            let mut largest_mb = 0;
            for index in up {
                let Some(usage) = cluster.usage(*index) else {
                    return anyhow!("a replica stopped under load; check that the disk has room");
                };
                largest_mb = largest_mb.max(usage.rss_mb as u64);
            }
            self.rss_mb.push(largest_mb);
            for round in latest_rounds(cluster).await.unwrap_or_default() {
                if let Some(ms) = round.commit_ms {
                    self.commit_ms.insert(round.round, ms);
                }
            }
        }
    }
}

/// What is needed here of the explorer's data.
#[derive(Deserialize)]
struct Live {
    rounds: Vec<LiveRound>,
}

#[derive(Deserialize)]
struct LiveRound {
    round: u64,
    commit_ms: Option<f64>,
}

async fn latest_rounds(cluster: &Cluster) -> Result<Vec<LiveRound>> {
    let (_, body) = web::get(cluster.member(0)?.http_address(), "/api/live").await?;
    Ok(serde_json::from_str::<Live>(&body)?.rounds)
}

/// Checks the count of delivered transactions, and times a catch-up and a restart.
async fn aftermath(
    cluster: &Cluster,
    absent: Option<&usize>,
    warm_ups: u64,
    measurement: &mut Measurement,
) -> Result<()> {
    let marker = cluster.client()?.timeout(PATIENCE).build()?.submit("the end").await?.height;
    cluster.await_node(0, "finish", |status| status.executed_height >= marker).await?;
    let delivered =
        web::metric(cluster.member(0)?.http_address(), "suprabft_transactions_total").await?;
    let expected = measurement.committed + warm_ups + 1;
    ensure!(
        delivered as u64 == expected,
        "{expected} transactions got receipts, but {delivered} were delivered"
    );
    if let Some(absent) = absent {
        let began = Instant::now();
        cluster.start(*absent).await?;
        cluster.await_node(*absent, "catch up", |status| status.height >= marker).await?;
        measurement.catch_up_tps = Some((delivered / began.elapsed().as_secs_f64()).round());
    }
    let began = Instant::now();
    cluster.kill(0)?;
    cluster.start(0).await?;
    measurement.restart_ms = Some((began.elapsed().as_secs_f64() * 1e3).round());
    Ok(())
}

/// Doubles and bisects in short trials, then backs off until a rate holds for the whole duration.
pub async fn find_highest(
    target: &Target,
    load: Load,
    mut each: impl FnMut(&Measurement),
) -> Result<Measurement> {
    let mut trial = async |rate, duration| {
        measure(target, Load { rate, duration, ..load }).await.inspect(&mut each)
    };
    let mut rate = FIRST_BYTES_PER_SECOND / load.size.max(USUAL_SIZE) as u64;
    // The highest rate that has held, and the lowest that has not.
    let mut holds = 0;
    let mut fails: Option<u64> = None;
    while fails.is_none_or(|fails| fails - holds > (fails / PRECISION).max(1)) {
        if trial(rate, TRIAL.min(load.duration)).await?.sustained {
            holds = rate;
        } else {
            fails = Some(rate);
        }
        rate = fails.map_or(2 * rate, |fails| holds.midpoint(fails));
    }
    loop {
        ensure!(holds > 0, "no rate is sustained");
        let measurement = trial(holds, load.duration).await?;
        if measurement.sustained {
            return Ok(measurement);
        }
        holds = holds * 9 / 10;
    }
}

/// Latency against throughput, for the rates that were sustained.
pub fn plot(measurements: &[Measurement]) -> Result<String> {
    let mut sustained: Vec<_> = measurements.iter().filter(|m| m.sustained).collect();
    sustained.sort_by_key(|measurement| measurement.rate);
    let line = |name: &str, ms: fn(&Measurement) -> f64| {
        (name.into(), sustained.iter().map(|m| (m.tps, ms(m))).collect())
    };
    let lines = vec![line("median", |m| m.p50_ms), line("99th percentile", |m| m.p99_ms)];
    Chart { x: "transactions a second", y: "latency, ms", height: 380, lines, ..Chart::default() }
        .to_svg()
}
