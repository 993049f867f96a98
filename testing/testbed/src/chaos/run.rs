//! The course of one run: clients, faults one after another, and a reading of every chain.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use clap::ValueEnum;
use futures::future::join_all;
use parking_lot::Mutex;
use suprabft_chain::{Parameters, Protocol};

use super::{
    Fault, History, Link, Sample, Scenario, Verdict,
    faults::Inflicted,
    judge,
    judge::RECOVERY_LIMIT,
    reading::{follow, read_retained},
    workload::{self, Recorder},
};
use crate::{Cluster, Plan, Scratch, State};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);

pub struct Options {
    pub seed: u64,
    pub nodes: usize,
    pub duration: Duration,
    /// Empty means all.
    pub scenarios: Vec<Scenario>,
    pub parameters: Parameters,
    pub protocol: Option<Protocol>,
}

pub struct Run {
    pub history: History,
    pub verdict: Verdict,
    /// The cluster's folder, which is kept if there is a violation.
    pub logs: Option<PathBuf>,
}

/// `progress` is given a line for each step.
pub async fn run(options: &Options, progress: &dyn Fn(String)) -> Result<Run> {
    let plan = Plan {
        parameters: options.parameters,
        protocol: options.protocol,
        ..Plan::on_free_ports(options.nodes)
    };
    let mut scratch = Scratch::new(&plan)?;
    scratch.up().await?;
    let recorder = Arc::new(Recorder::default());
    let clients = workload::start(&scratch, &recorder, options.seed)?;
    let followed = Mutex::default();
    let sampler = sample(&scratch, &recorder);
    let schedule = async {
        let applied = apply_faults(&scratch, &recorder, options, progress).await;
        recorder.finish();
        clients.join_all().await;
        applied
    };
    let course = async {
        let outcome = tokio::select! { outcome = schedule => outcome, never = sampler => never };
        progress("reading every replica's chain".into());
        outcome.and(inspect(&scratch, &recorder, &followed).await)
    };
    let outcome = tokio::select! {
        outcome = course => outcome,
        ended = follow(&scratch, &followed) => ended,
    };

    let mut history = std::mem::take(&mut *recorder.history.lock());
    if let Err(error) = outcome {
        history.incidents.push(format!("{error:#}"));
    }
    let verdict = judge(&history);
    let mut logs = None;
    if !verdict.ok {
        scratch.keep();
        logs = Some(scratch.dir.clone());
    }
    Ok(Run { history, verdict, logs })
}

async fn apply_faults(
    cluster: &Cluster,
    recorder: &Recorder,
    options: &Options,
    progress: &dyn Fn(String),
) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(options.seed);
    let mut deck = Vec::new();
    tokio::time::sleep(Duration::from_secs(1)).await;
    loop {
        // Dealt from a shuffled deck, so that every scenario comes up before any repeats.
        if deck.is_empty() {
            deck = if options.scenarios.is_empty() {
                Scenario::value_variants().to_vec()
            } else {
                options.scenarios.clone()
            };
            deal(&mut deck, &mut rng);
        }
        let began = recorder.now();
        let Inflicted { description, comparison } =
            deck.remove(0).inflict(cluster, recorder, &mut rng).await?;
        let healed = recorder.now();
        let (resumed, all_serve) = probe(cluster, recorder).await?;
        let recovery = resumed - healed;
        let caught_up = all_serve - healed;
        progress(format!(
            "{:>5.0}s  {description}; commits {} ms after the heal",
            began.as_secs_f64(),
            recovery.as_millis()
        ));
        if let Some(comparison) = comparison {
            progress(format!("        {comparison}"));
        }
        recorder.history.lock().faults.push(Fault {
            description,
            began,
            healed,
            recovery,
            caught_up,
            comparison,
        });
        tokio::time::sleep(Duration::from_millis(rng.u64(300..1200))).await;
        check_alive(cluster)?;
        if recorder.now() >= options.duration {
            return Ok(());
        }
    }
}

/// The gray failures take longest, and so come last: a short run then meets the most kinds of fault.
fn deal(deck: &mut [Scenario], rng: &mut fastrand::Rng) {
    deck.sort_by_key(|scenario| scenario.is_gray_failure());
    for part in deck.chunk_by_mut(|a, b| a.is_gray_failure() == b.is_gray_failure()) {
        rng.shuffle(part);
    }
}

fn check_alive(cluster: &Cluster) -> Result<()> {
    match cluster.indexes().into_iter().find(|index| cluster.state(*index) == State::Stopped) {
        Some(index) => anyhow::bail!("node {index} exited by itself"),
        None => Ok(()),
    }
}

/// Sends each replica a new transaction. Returns when the first committed, and when the last did.
async fn probe(cluster: &Cluster, recorder: &Recorder) -> Result<(Duration, Duration)> {
    let commit_at = async |index: usize| {
        let client = cluster.client_of(&[index])?.timeout(RECOVERY_LIMIT).build()?;
        let committed = recorder.submit(&client, recorder.fresh(32)).await;
        committed.map_err(|error| anyhow::anyhow!("node {index} did not recover: {error}"))?;
        Ok(recorder.now())
    };
    let times = join_all(cluster.indexes().into_iter().map(commit_at)).await;
    check_alive(cluster)?;
    let mut times = times.into_iter().collect::<Result<Vec<_>>>()?;
    times.sort();
    Ok((times[0], times[times.len() - 1]))
}

async fn sample(cluster: &Cluster, recorder: &Recorder) -> Result<()> {
    let follow = async |node: usize| loop {
        let next = Instant::now() + SAMPLE_INTERVAL;
        if let Some(status) = cluster.ask(node).await
            && let Some(usage) = cluster.usage(node)
        {
            let sample = Sample {
                at: recorder.now(),
                node,
                height: status.height,
                rss_mb: usage.peak_rss_mb,
            };
            recorder.history.lock().samples.push(sample);
        }
        tokio::time::sleep_until(next.into()).await;
    };
    join_all(cluster.indexes().into_iter().map(follow)).await;
    Ok(())
}

/// Reads all that each replica retains, once none has anything pending. What it has pruned is taken
/// from the chain that was `followed`.
async fn inspect(
    cluster: &Cluster,
    recorder: &Recorder,
    followed: &Mutex<Vec<Link>>,
) -> Result<()> {
    let mut top = 0;
    for index in cluster.indexes() {
        let status = cluster
            .await_node(index, "commit what it accepted", |status| status.pending == 0)
            .await?;
        top = top.max(status.height);
    }
    for index in cluster.indexes() {
        let status = cluster.await_node(index, "catch up", |status| status.height >= top).await?;
        let pruned = status.earliest_height.saturating_sub(1);
        let mut chain =
            followed.lock().get(..pruned as usize).context("the chain was not followed")?.to_vec();
        chain.extend(read_retained(cluster, index, pruned + 1..top + 1).await?);
        let mut history = recorder.history.lock();
        history.chains.push(chain);
        history.accused.extend(status.accused);
        let diverged =
            status.warnings.into_iter().filter(|warning| warning.contains("application"));
        history.incidents.extend(diverged);
    }
    check_alive(cluster)
}
