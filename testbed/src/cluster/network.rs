//! Cutting, delaying and healing a cluster's links.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};

use crate::{Cluster, Cut, LinkFaults, Partition, ports::loopback, relay::RELOAD, web};

impl Cluster {
    /// Replaces any earlier partition. Replicas in no group form a last one.
    pub async fn partition(&self, Partition(groups): &Partition, cut: Cut) -> Result<LinkFaults> {
        groups.iter().flatten().try_for_each(|index| self.member(*index).map(drop))?;
        let rest =
            self.indexes().into_iter().filter(|i| !groups.iter().any(|g| g.contains(i))).collect();
        let groups = [&groups[..], &[rest]].concat();
        let mut blocked = BTreeSet::new();
        for (at, earlier) in groups.iter().enumerate() {
            for (a, b) in earlier
                .iter()
                .flat_map(|a| groups[at + 1..].iter().flatten().map(move |b| (*a, *b)))
            {
                if !groups.iter().any(|group| group.contains(&a) && group.contains(&b)) {
                    blocked.extend([(a, b), (b, a)].into_iter().take(if cut.one_way {
                        1
                    } else {
                        2
                    }));
                }
            }
        }
        ensure!(!blocked.is_empty(), "that partition separates nobody; try one like 0,1/2,3");
        self.alter(|faults| LinkFaults { blocked, silent: cut.silent, ..faults }).await
    }

    pub async fn delay(&self, delay: Duration) -> Result<LinkFaults> {
        ensure!(delay <= Duration::from_secs(60), "a delay is at most 60s");
        self.alter(|faults| LinkFaults { delay_ms: delay.as_millis() as u64, ..faults }).await
    }

    pub async fn heal(&self) -> Result<LinkFaults> {
        self.alter(|_| LinkFaults::default()).await
    }

    async fn alter(&self, change: impl FnOnce(LinkFaults) -> LinkFaults) -> Result<LinkFaults> {
        ensure!(self.is_up(), "the cluster is not up; run `suprabft cluster up`");
        let faults = change(LinkFaults::read(&self.dir)?);
        faults.write(&self.dir)?;
        self.notify_relay().await.map(|()| faults)
    }

    /// Returns once the relay acts on what is now in the folder.
    pub(crate) async fn notify_relay(&self) -> Result<()> {
        let answer = web::exchange(loopback(self.layout.relay_port), RELOAD).await?;
        ensure!(answer == "ok", "the relay could not read the cluster's folder: {answer}");
        Ok(())
    }
}
