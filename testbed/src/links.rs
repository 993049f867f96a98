//! Faults on the links between replicas. They are kept in `links.json`, and the relay applies them.

use std::{collections::BTreeSet, fmt, path::Path, str::FromStr, time::Duration};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{Cluster, layout::loopback, relay::RELOAD, web};

/// Groups of replicas, as in `0,1/2,3`. A replica may be in several, which makes it a bridge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition(pub Vec<Vec<usize>>);

impl FromStr for Partition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let group = |group: &str| group.split(',').map(|index| index.trim().parse()).collect();
        let groups: Result<_, _> = text.split('/').map(group).collect();
        groups.map(Self).map_err(|_| "expected groups of node numbers, like 0,1/2,3".into())
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group =
            |group: &Vec<usize>| group.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        f.write_str(&self.0.iter().map(group).collect::<Vec<_>>().join("/"))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cut {
    /// Only what an earlier group sends to a later one is lost.
    pub one_way: bool,
    /// Connections stay open and carry nothing, instead of being closed.
    pub silent: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkFaults {
    /// Senders and the receivers that they cannot reach.
    pub blocked: BTreeSet<(usize, usize)>,
    pub silent: bool,
    /// One way, on every link.
    pub delay_ms: u64,
}

impl LinkFaults {
    pub fn read(dir: &Path) -> Result<Self> {
        Ok(serde_json::from_str(&suprabft_files::read_text(&dir.join("links.json"))?)?)
    }

    pub(crate) fn write(&self, dir: &Path) -> Result<()> {
        Ok(suprabft_files::replace(&dir.join("links.json"), &serde_json::to_string(self)?)?)
    }
}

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
