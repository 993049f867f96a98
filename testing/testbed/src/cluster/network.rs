//! Cutting, delaying and healing a cluster's links.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::{
    Cluster, Cut, DegradedLink, LinkFaults, Partition, Regions, ports::loopback, relay::RELOAD, web,
};

const LONGEST_DELAY: Duration = Duration::from_secs(60);

impl Cluster {
    /// Replaces any earlier partition.
    pub async fn partition(&self, partition: &Partition, cut: Cut) -> Result<()> {
        for index in partition.0.iter().flatten() {
            self.member(*index)?;
        }
        let blocked = partition.blocked_links(&self.indexes(), cut);
        ensure!(!blocked.is_empty(), "that partition separates nobody; try one like 0,1/2,3");
        self.alter(|faults| LinkFaults { blocked, silent: cut.silent, ..faults }).await
    }

    pub async fn delay(&self, delay: Duration) -> Result<()> {
        ensure!(delay <= LONGEST_DELAY, "a delay is at most {LONGEST_DELAY:?}");
        self.alter(|faults| LinkFaults { delay_ms: delay.as_millis() as u64, ..faults }).await
    }

    pub async fn spread_over(&self, regions: Regions) -> Result<()> {
        self.alter(|faults| LinkFaults { regions: Some(regions), ..faults }).await
    }

    pub async fn degrade_links(&self, degraded: DegradedLink) -> Result<()> {
        self.member(degraded.node)?;
        self.alter(|faults| LinkFaults { degraded: Some(degraded), ..faults }).await
    }

    pub async fn heal(&self) -> Result<()> {
        self.alter(|_| LinkFaults::default()).await
    }

    async fn alter(&self, change: impl FnOnce(LinkFaults) -> LinkFaults) -> Result<()> {
        ensure!(self.is_up(), "the cluster is not up; run `suprabft cluster up`");
        change(LinkFaults::read(&self.dir)?).write(&self.dir)?;
        self.notify_relay().await
    }

    /// Returns once the relay acts on what is now in the folder.
    pub(crate) async fn notify_relay(&self) -> Result<()> {
        let (_, answer) = web::get(loopback(self.layout.relay_port), RELOAD).await?;
        ensure!(answer == "ok", "the relay could not read the cluster's folder: {answer}");
        Ok(())
    }
}
