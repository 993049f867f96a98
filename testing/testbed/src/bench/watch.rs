//! Sampling the replicas while a load runs.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, anyhow};
use serde::Deserialize;

use crate::{Cluster, web};

#[derive(Default)]
pub struct Watched {
    pub commit_ms: BTreeMap<u64, f64>,
    pub rss_mb: Vec<u64>,
    pub disk_mb: Vec<u64>,
    pub open_files: Vec<u64>,
}

impl Watched {
    /// Samples the latest rounds of the first replica, and what each uses, until one fails.
    pub async fn follow(&mut self, cluster: &Cluster, up: &[usize]) -> anyhow::Error {
        let mut second = tokio::time::interval(Duration::from_secs(1));
        loop {
            second.tick().await;
            let (mut rss_mb, mut disk_mb, mut open_files) = (0, 0, 0);
            for index in up {
                let Some(usage) = cluster.usage(*index) else {
                    return anyhow!("a replica stopped under load; check that the disk has room");
                };
                rss_mb = rss_mb.max(usage.rss_mb as u64);
                disk_mb = disk_mb.max(cluster.disk_use(*index) / 1_000_000);
                open_files = open_files.max(usage.open_files as u64);
            }
            self.rss_mb.push(rss_mb);
            self.disk_mb.push(disk_mb);
            self.open_files.push(open_files);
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
