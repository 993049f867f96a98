//! Reading the chain, from all replicas as it grows and from each one at the end.

use std::{ops::Range, pin::pin};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use suprabft_client::Block;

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

pub async fn read_retained(
    cluster: &Cluster,
    node: usize,
    heights: Range<u64>,
) -> Result<Vec<Link>> {
    let client = cluster.client_of(&[node])?.timeout(RECOVERY_LIMIT).build()?;
    let blocks = client.subscribe(heights.start).take(heights.count());
    Ok(blocks.map_ok(link).try_collect().await?)
}
