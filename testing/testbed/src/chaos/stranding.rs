//! Having all replicas prune while one is down, so that it must join from a snapshot.

use std::{fs, time::Duration};

use anyhow::Result;
use fastrand::Rng;
use suprabft_client::Status;
use tokio::time::sleep;

use crate::Cluster;

/// Long enough for the run's own reader, which may have to wait for a replica that is down.
const RETAIN: &str = "4s";

/// The replica may also lose its key-value store, and be killed again after `interruption`.
pub(super) async fn strand(
    cluster: &Cluster,
    node: usize,
    interruption: Duration,
    rng: &mut Rng,
) -> Result<String> {
    let mut description = format!("node {node}");
    cluster.kill(node)?;
    let mut others = cluster.indexes();
    others.retain(|other| *other != node);
    set_retain(cluster, RETAIN)?;
    // It may have been a little ahead of the others.
    sleep(Duration::from_millis(500)).await;
    let left_at = cluster.client_of(&others)?.build()?.status().await?.height;
    for other in others {
        cluster.await_node(other, "prune", |status| status.earliest_height > left_at).await?;
    }
    if rng.bool() {
        fs::remove_dir_all(cluster.home(node).data().join("kv"))?;
        description += ", without its key-value store";
    }
    cluster.start(node).await?;
    if rng.bool() {
        sleep(Duration::from_secs(1) + interruption).await;
        cluster.kill(node)?;
        cluster.start(node).await?;
        description += ", killed while joining";
    }
    let has_joined = |status: &Status| status.earliest_height > left_at && status.problem.is_none();
    cluster.await_node(node, "join from a snapshot", has_joined).await?;
    set_retain(cluster, "all")?;
    Ok(description)
}

fn set_retain(cluster: &Cluster, retain: &str) -> Result<()> {
    for index in cluster.indexes() {
        cluster.set(index, "retain", retain)?;
    }
    Ok(())
}
