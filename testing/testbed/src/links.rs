//! Faults on the links between replicas. They are kept in `links.json`, and the relay applies them.

use std::{collections::BTreeSet, fmt, path::Path, str::FromStr, time::Duration};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::Regions;

/// The least that Linux waits before it sends a segment again.
const RETRANSMISSION_TIME: Duration = Duration::from_millis(200);

/// Groups of replicas, as in `0,1/2,3`. A replica may be in several, which makes it a bridge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition(pub Vec<Vec<usize>>);

impl Partition {
    /// Each sender with a receiver that it cannot reach. Those of `all` in no group form a last one.
    pub(crate) fn blocked_links(&self, all: &[usize], cut: Cut) -> BTreeSet<(usize, usize)> {
        let mut groups = self.0.clone();
        let is_in_no_group = |node: &usize| !self.0.iter().any(|group| group.contains(node));
        groups.push(all.iter().copied().filter(is_in_no_group).collect());
        let share_a_group =
            |a, b| groups.iter().any(|group| group.contains(a) && group.contains(b));

        let mut blocked = BTreeSet::new();
        for (at, group) in groups.iter().enumerate() {
            for earlier in group {
                for later in groups[at + 1..].iter().flatten() {
                    if share_a_group(earlier, later) {
                        continue;
                    }
                    blocked.insert((*earlier, *later));
                    if !cut.one_way {
                        blocked.insert((*later, *earlier));
                    }
                }
            }
        }
        blocked
    }
}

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub degraded: Option<DegradedLink>,
    /// On top of `delay_ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub regions: Option<Regions>,
}

/// What is wrong with all the links of one replica, in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DegradedLink {
    pub node: usize,
    pub delay_ms: u64,
    pub loss_percent: u8,
}

impl LinkFaults {
    /// How long some bytes take from one replica to another. TCP turns a loss into a wait, which also
    /// holds up all that follows.
    pub(crate) fn transit(&self, (from, to): (usize, usize)) -> Duration {
        let mut transit = Duration::from_millis(self.delay_ms);
        if let Some(regions) = &self.regions {
            transit += regions.delay(from, to);
        }
        if let Some(degraded) =
            self.degraded.filter(|degraded| degraded.node == from || degraded.node == to)
        {
            transit += Duration::from_millis(degraded.delay_ms);
            if fastrand::u8(..100) < degraded.loss_percent {
                transit += RETRANSMISSION_TIME;
            }
        }
        transit
    }

    pub fn read(dir: &Path) -> Result<Self> {
        Ok(serde_json::from_str(&suprabft_files::read_text(&dir.join("links.json"))?)?)
    }

    pub(crate) fn write(&self, dir: &Path) -> Result<()> {
        Ok(suprabft_files::replace(&dir.join("links.json"), &serde_json::to_string(self)?)?)
    }
}
