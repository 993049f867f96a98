//! Reading the chain, from all replicas as it grows and from each one at the end.

use std::{ops::Range, pin::pin};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use suprabft_client::{Block, Builder, Client};

use super::{Link, judge::RECOVERY_LIMIT};
use crate::Cluster;

fn link(block: Block) -> Link {
    let ids = block.transactions.iter().map(|it| it.id).collect();
    Link { digest: block.digest, time: block.time, ids }
}

/// Reads the chain as it grows, from whichever replicas serve, since in the end none may have it all.
pub(super) async fn follow(cluster: &Cluster, chain: &Mutex<Vec<Link>>) -> Result<()> {
    let client = cluster.client()?.timeout(RECOVERY_LIMIT).build()?;
    let mut blocks = pin!(client.subscribe(1));
    while let Some(block) = blocks.try_next().await.context("following the chain")? {
        chain.lock().push(link(block));
    }
    Ok(())
}

/// Reads one replica's blocks. Those that another has pruned are not verified, since too few may be
/// left to sign for a repeat in them. The judge compares them with the chain that was followed.
pub async fn read_retained(
    cluster: &Cluster,
    node: usize,
    heights: Range<u64>,
) -> Result<Vec<Link>> {
    let mut kept_by_all = heights.start;
    for other in cluster.indexes() {
        let status = cluster.await_node(other, "answer", |_| true).await?;
        kept_by_all = kept_by_all.max(status.earliest_height);
    }
    let trusting = Client::builder([cluster.member(node)?.endpoint()]);
    let mut chain = read(trusting, heights.start..kept_by_all.min(heights.end)).await?;
    chain.extend(read(cluster.client_of(&[node])?, kept_by_all..heights.end).await?);
    Ok(chain)
}

async fn read(client: Builder, heights: Range<u64>) -> Result<Vec<Link>> {
    let client = client.timeout(RECOVERY_LIMIT).build()?;
    let blocks = client.subscribe(heights.start).take(heights.count());
    Ok(blocks.map_ok(link).try_collect().await?)
}
