//! Measures real replica processes through the public API, with default settings.

mod load;
mod measurement;
mod plots;
mod tally;
mod watch;

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
pub use load::Load;
pub use measurement::Measurement;
use measurement::{hundredths, tenths};
pub use plots::{plot, timeline};
use suprabft_client::Client;
use tally::PARTS;
use watch::Watched;

use crate::{Cluster, Plan, Regions, Scratch, process::Usage, web};

/// A rate is sustained if all of it commits with the 99th percentile below this.
const SUSTAINED_P99_MS: f64 = 1000.0;
const TRIAL: Duration = Duration::from_secs(6);
/// A search begins with this load, and counts no transaction as smaller than the usual one.
const FIRST_BYTES_PER_SECOND: u64 = 10 << 20;
const USUAL_SIZE: usize = 512;
/// A search ends when it knows the rate to one part in this many.
const PRECISION: u64 = 12;
/// The first and the last of so many equal stretches of a run are compared.
const STRETCHES: u32 = 12;
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub enum Target {
    Fresh {
        plan: Plan,
        down: usize,
        delay: Duration,
        regions: Option<Regions>,
        /// A new replica joins during the load. With puts, all keys are put first.
        joins: bool,
    },
    /// One client for each replica that is to take load.
    Existing(Vec<Client>),
}

pub async fn measure(target: &Target, load: Load) -> Result<Measurement> {
    let (plan, down, delay, regions, joins) = match *target {
        Target::Existing(ref clients) => return apply(clients, load).await,
        Target::Fresh { ref plan, down, delay, ref regions, joins } => {
            (plan, down, delay, regions, joins)
        }
    };
    let nodes = plan.weights.len();
    ensure!(3 * down < nodes, "with {down} of {nodes} down there is no quorum; lower --down");
    let mut scratch = Scratch::new(plan)?;
    scratch.cluster.direct = delay.is_zero() && regions.is_none();
    scratch.up().await?;
    scratch.delay(delay).await?;
    if let Some(regions) = regions {
        scratch.spread_over(regions.clone()).await?;
    }
    let all = scratch.indexes();
    let (up, absent) = all.split_at(nodes - down);
    scratch.kill_all(absent)?;
    let client = |index: &usize| Ok(scratch.client_of(&[*index])?.timeout(TIME_LIMIT).build()?);
    let clients = up.iter().map(client).collect::<Result<Vec<_>>>()?;
    let mut others = clients.len() as u64;
    if joins && load.kv {
        load.fill_store(&clients[0]).await?;
        others += u64::from(load::KEYS);
    }

    let began = Instant::now();
    let mut watched = Watched::default();
    let join = async {
        if joins { join_at(load.duration / 3, &scratch).await.map(Some) } else { Ok(None) }
    };
    let (mut measurement, joined) = tokio::select! {
        measured = async { tokio::try_join!(apply(&clients, load), join) } => measured?,
        failed = watched.follow(&scratch, up) => return Err(failed),
    };
    if let Some(joined) = joined {
        note_join(joined, &mut measurement);
    }
    let usages: Vec<_> = up.iter().filter_map(|index| scratch.usage(*index)).collect();
    let sum = |of: fn(&Usage) -> f64| usages.iter().map(of).sum::<f64>();
    let cores = sum(|usage| usage.cpu_seconds) / began.elapsed().as_secs_f64();
    measurement.cpu_cores = Some(hundredths(cores));
    measurement.written_mb = Some(sum(|usage| usage.written_mb).round());
    let committed_mb = (measurement.committed * load.size as u64) as f64 / 1e6;
    let written_mb = sum(|usage| usage.written_mb) / usages.len() as f64;
    measurement.written_per_byte = (!joins).then(|| hundredths(written_mb / committed_mb));
    measurement.max_rss_mb =
        Some(usages.iter().map(|usage| usage.peak_rss_mb).fold(0.0, f64::max).round());
    let mut commit_ms: Vec<_> = watched.commit_ms.into_values().collect();
    commit_ms.sort_by(f64::total_cmp);
    measurement.commit_p50_ms = commit_ms.get(commit_ms.len() / 2).copied().map(tenths);
    measurement.rss_mb_by_second = watched.rss_mb;
    measurement.disk_mb_by_second = watched.disk_mb;
    measurement.open_files_by_second = watched.open_files;
    aftermath(&scratch, absent.first(), others, &mut measurement).await?;
    Ok(measurement)
}

/// Adds an observer after this `wait`. Returns from when to when it was joining.
async fn join_at(wait: Duration, cluster: &Cluster) -> Result<Range<Duration>> {
    let began = Instant::now();
    tokio::time::sleep(wait).await;
    let mut cluster = cluster.clone();
    let index = cluster.add(None, async |_, _| Ok(())).await?;
    let joined = began.elapsed();
    cluster.kill(index)?;
    Ok(wait..joined)
}

fn note_join(span: Range<Duration>, measurement: &mut Measurement) {
    let all = &measurement.tps_by_second;
    let first = span.start.as_secs() as usize;
    let during = all.get(first..all.len().min(span.end.as_secs() as usize + 1)).unwrap_or_default();
    let receipts = during.iter().sum::<u64>() as f64;
    measurement.tps_during_join = Some((receipts / during.len().max(1) as f64).round());
    measurement.join_ms = Some((span.end - span.start).as_millis() as f64);
}

async fn apply(clients: &[Client], load: Load) -> Result<Measurement> {
    // Connections are made and the committee learned before the clock starts.
    let warm_ups =
        clients.iter().map(|client| client.submit(format!("warm-up {}", fastrand::u128(..))));
    let first_height = try_join_all(warm_ups).await?.iter().map(|r| r.height).max().unwrap_or(0);
    let tally = load.apply(clients).await?;
    let at = |quantile| tenths(tally.latencies.value_at_quantile(quantile) as f64 / 1e3);
    let seconds = load.duration.as_secs_f64();
    let committed = tally.latencies.len();
    let median_ms = |parts| anyhow::Ok(tally.median_in(parts)?.map(|us| tenths(us as f64 / 1e3)));
    let stretch = PARTS / STRETCHES;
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
        first_p50_ms: median_ms(0..stretch)?,
        last_p50_ms: median_ms(PARTS - stretch..PARTS)?,
        p50_ms_by_part: (0..PARTS).map(|part| median_ms(part..part + 1)).collect::<Result<_>>()?,
        tps_by_second: tally.by_second,
        ..Measurement::default()
    })
}

/// Checks the count of delivered transactions, with the `others` that were not timed, and times a
/// catch-up and a restart.
async fn aftermath(
    cluster: &Cluster,
    absent: Option<&usize>,
    others: u64,
    measurement: &mut Measurement,
) -> Result<()> {
    let marker = cluster.client()?.timeout(TIME_LIMIT).build()?.submit("the end").await?.height;
    cluster.await_node(0, "finish", |status| status.executed_height >= marker).await?;
    let delivered =
        web::metric(cluster.member(0)?.http_address(), "suprabft_transactions_total").await?;
    let expected = measurement.committed + others + 1;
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
