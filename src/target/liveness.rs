//! Noticing that the local cluster is stopped, so that a client command need not wait to say so.

use std::net::Ipv4Addr;

use anyhow::{Result, bail};
use suprabft_client::Client;
use suprabft_testbed::{Cluster, State};
use tokio::net::TcpStream;

use crate::failure::Kind;

/// Fails if `node` is stopped or, without one, if every node is.
pub async fn require_running(
    cluster: &Cluster,
    node: Option<usize>,
    client: &Client,
) -> Result<()> {
    let nodes = node.map_or_else(|| cluster.indexes(), |node| vec![node]);
    if nodes.iter().any(|node| cluster.state(*node) != State::Stopped) {
        return Ok(());
    }
    let mut why = match node {
        Some(node) if cluster.is_up() => {
            format!("node {node} is stopped; run `suprabft cluster start {node}`")
        }
        _ => format!(
            "the cluster in {} is stopped; run `suprabft cluster up`",
            cluster.dir.display()
        ),
    };
    // A replica that was started with `suprabft run` has no pid file, and so looks stopped.
    if is_any_listening(cluster, &nodes).await? {
        if !is_another_cluster(cluster, client).await {
            return Ok(());
        }
        why = format!("another cluster is using these ports, and {why}");
    }
    bail!(
        Kind::Unreachable
            .because(format!("no replica could be reached, so nothing was sent: {why}"))
    )
}

async fn is_any_listening(cluster: &Cluster, nodes: &[usize]) -> Result<bool> {
    for node in nodes {
        if TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.member(*node)?.port)).await.is_ok() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether replicas answer at the cluster's ports, and none has the key of one of its members.
async fn is_another_cluster(cluster: &Cluster, client: &Client) -> bool {
    let members = cluster.indexes().into_iter().filter_map(|node| cluster.member(node).ok());
    let keys: Vec<_> = members.map(|member| member.key).collect();
    let statuses = client.statuses().await;
    !statuses.is_empty() && statuses.iter().all(|status| !keys.contains(&status.key))
}
