//! One replica that is up but slow, beside the same one stopped: what the others' clients get.

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use rustix::process::Signal;
use suprabft_client::Client;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    history::{Comparison, Service},
    judge::RECOVERY_LIMIT,
    workload::Recorder,
};
use crate::{Cluster, DegradedLink};

const STOPPED_FOR: Duration = Duration::from_secs(2);
const DEGRADED_FOR: Duration = Duration::from_secs(5);
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
const PROBE_BYTES: usize = 512;
/// A replica that is short of CPU runs once in each such period.
const CPU_PERIOD: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub enum GrayFailure {
    Cpu { percent: u32 },
    Disk { sync_delay: Duration },
    Link { delay_ms: u64, loss_percent: u8 },
}

impl GrayFailure {
    pub fn describe(self) -> String {
        match self {
            Self::Cpu { percent } => format!("runs {percent}% of the time"),
            Self::Disk { sync_delay } => format!("takes {sync_delay:?} more for each sync"),
            Self::Link { delay_ms, loss_percent: 0 } => format!("is {delay_ms}ms away"),
            Self::Link { loss_percent, .. } => format!("loses {loss_percent}% of its packets"),
        }
    }

    /// Stops `node`, brings it back degraded, and cures it.
    pub async fn inflict(
        self,
        node: usize,
        cluster: &Cluster,
        recorder: &Recorder,
    ) -> Result<Comparison> {
        let mut healthy = cluster.indexes();
        healthy.retain(|index| *index != node);
        let probe = Probe::new(&healthy, cluster, recorder).await?;

        cluster.kill(node)?;
        let stopped = probe.run(STOPPED_FOR).await;

        self.begin(node, cluster).await?;
        let degraded = tokio::select! {
            service = probe.run(DEGRADED_FOR) => service,
            failed = self.sustain(node, cluster) => return Err(failed.unwrap_err()),
        };
        let named_by = count_naming(node, &healthy, cluster).await?;
        self.cure(node, cluster).await?;
        Ok(Comparison { stopped, degraded, named_by })
    }

    async fn begin(self, node: usize, cluster: &Cluster) -> Result<()> {
        match self {
            Self::Cpu { .. } => cluster.start(node).await,
            Self::Disk { sync_delay } => {
                let setting = ("SUPRABFT_SYNC_DELAY", format!("{}ms", sync_delay.as_millis()));
                cluster.start_with(&[node], &[setting]).await
            }
            Self::Link { delay_ms, loss_percent } => {
                cluster.start(node).await?;
                cluster.await_links().await;
                cluster.degrade_links(DegradedLink { node, delay_ms, loss_percent }).await
            }
        }
    }

    /// Keeps the replica degraded until it is dropped.
    async fn sustain(self, node: usize, cluster: &Cluster) -> Result<Infallible> {
        let Self::Cpu { percent } = self else { return std::future::pending().await };
        let process = cluster.process(node).context("the degraded replica has exited")?;
        let running = CPU_PERIOD * percent / 100;
        loop {
            process.signal(Signal::STOP);
            sleep(CPU_PERIOD - running).await;
            process.signal(Signal::CONT);
            sleep(running).await;
        }
    }

    async fn cure(self, node: usize, cluster: &Cluster) -> Result<()> {
        match self {
            Self::Cpu { .. } => cluster.resume(node),
            Self::Disk { .. } => {
                cluster.kill(node)?;
                cluster.start(node).await
            }
            Self::Link { .. } => cluster.heal().await,
        }
    }
}

/// How many of the `healthy` say that `node` is slow.
async fn count_naming(node: usize, healthy: &[usize], cluster: &Cluster) -> Result<usize> {
    let key = cluster.member(node)?.key;
    let statuses = join_all(healthy.iter().map(|index| cluster.ask(*index))).await;
    let slow_lists = statuses.into_iter().flatten().map(|status| status.slow);
    Ok(slow_lists.filter(|slow| slow.iter().any(|entry| entry.key == key)).count())
}

/// Submits to the healthy replicas at a steady rate. A client that waited for each answer would
/// send little during a stall, and so hide it from the median.
struct Probe<'a> {
    clients: Vec<Client>,
    recorder: &'a Recorder,
}

impl<'a> Probe<'a> {
    async fn new(healthy: &[usize], cluster: &Cluster, recorder: &'a Recorder) -> Result<Self> {
        let connect = async |index: &usize| {
            let client = cluster.client_of(&[*index])?.timeout(RECOVERY_LIMIT).build()?;
            recorder.submit(&client, recorder.fresh(PROBE_BYTES)).await?;
            anyhow::Ok(client)
        };
        Ok(Self { clients: try_join_all(healthy.iter().map(connect)).await?, recorder })
    }

    async fn run(&self, length: Duration) -> Service {
        let start = Instant::now();
        let count = length.div_duration_f64(PROBE_INTERVAL) as u32;
        let submit = async |(number, client): (u32, &Client)| {
            let due = start + PROBE_INTERVAL * number;
            sleep_until(due).await;
            let receipt = self.recorder.submit(client, self.recorder.fresh(PROBE_BYTES)).await;
            let is_in_time = receipt.is_ok() && start.elapsed() <= length;
            (due.elapsed(), is_in_time)
        };
        let mut results = join_all((0..count).zip(self.clients.iter().cycle()).map(submit)).await;
        results.sort();
        let in_time = results.iter().filter(|(_, is_in_time)| *is_in_time).count();
        Service {
            median_latency: results[results.len() / 2].0,
            per_second: in_time as f64 / length.as_secs_f64(),
        }
    }
}
