//! The faults that a chaos run draws from. Each is healed before the next begins.

use std::{fmt, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use suprabft_chain::Round;
use tokio::time::sleep;

use super::{
    gray_failure::GrayFailure, history::Comparison, judge::RECOVERY_LIMIT, stranding::strand,
    workload::Recorder,
};
use crate::{Cluster, Cut, Partition, layout::validator};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    KillOne,
    KillLeader,
    KillAll,
    Pause,
    Minority,
    Even,
    Bridge,
    OneWay,
    Delay,
    RollingRestart,
    EpochChange,
    Snapshot,
    SlowCpu,
    SlowDisk,
    SlowLink,
    LossyLink,
}

pub(super) struct Inflicted {
    pub description: String,
    pub comparison: Option<Comparison>,
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no scenario is hidden").get_name())
    }
}

impl Scenario {
    pub(super) fn is_gray_failure(self) -> bool {
        matches!(self, Self::SlowCpu | Self::SlowDisk | Self::SlowLink | Self::LossyLink)
    }

    /// Applies the fault, holds it, and heals it.
    pub(super) async fn inflict(
        self,
        cluster: &Cluster,
        recorder: &Recorder,
        rng: &mut Rng,
    ) -> Result<Inflicted> {
        let mut nodes = cluster.indexes();
        rng.shuffle(&mut nodes);
        let hold = Duration::from_millis(rng.u64(500..4000));
        let cut = Cut { one_way: self == Self::OneWay, silent: rng.bool() };
        let half = nodes.len() / 2;
        let mut comparison = None;
        let mut degrade = async |gray_failure: GrayFailure| {
            let node = spare(cluster, &nodes).await?;
            comparison = Some(gray_failure.inflict(node, cluster, recorder).await?);
            anyhow::Ok(format!("node {node} {}", gray_failure.describe()))
        };
        let detail = match self {
            Self::KillOne => kill(cluster, &nodes[..1], hold).await?,
            Self::KillLeader => kill(cluster, &[leader(cluster).await?], hold).await?,
            Self::KillAll => kill(cluster, &cluster.indexes(), hold / 4).await?,
            Self::Pause => pause(cluster, nodes[0], hold).await?,
            Self::Minority => {
                let tolerated = ((nodes.len() - 1) / 3).max(1);
                partition(cluster, split(&nodes, tolerated), cut, hold).await?
            }
            Self::Even => partition(cluster, split(&nodes, half), cut, hold).await?,
            Self::Bridge => {
                let overlapping = Partition(vec![nodes[..=half].to_vec(), nodes[half..].to_vec()]);
                partition(cluster, overlapping, cut, hold).await?
            }
            Self::OneWay => {
                let senders = rng.usize(1..nodes.len());
                partition(cluster, split(&nodes, senders), cut, hold).await?
            }
            Self::Delay => delay(cluster, Duration::from_millis(rng.u64(20..300)), hold).await?,
            Self::RollingRestart => restart_in_turn(cluster, &nodes, hold / 8).await?,
            Self::EpochChange => rival_changes(cluster, &nodes, hold / 2, rng).await?,
            Self::Snapshot => strand(cluster, spare(cluster, &nodes).await?, hold / 4, rng).await?,
            Self::SlowCpu => degrade(GrayFailure::Cpu { percent: rng.u32(5..25) }).await?,
            Self::SlowDisk => {
                degrade(GrayFailure::Disk { sync_delay: Duration::from_millis(rng.u64(50..400)) })
                    .await?
            }
            Self::SlowLink => {
                degrade(GrayFailure::Link { delay_ms: rng.u64(50..400), loss_percent: 0 }).await?
            }
            Self::LossyLink => {
                degrade(GrayFailure::Link { delay_ms: 0, loss_percent: rng.u8(5..30) }).await?
            }
        };
        Ok(Inflicted { description: format!("{self}: {detail}"), comparison })
    }
}

/// The first `count` against the rest.
fn split(nodes: &[usize], count: usize) -> Partition {
    Partition(vec![nodes[..count].to_vec(), nodes[count..].to_vec()])
}

async fn kill(cluster: &Cluster, nodes: &[usize], hold: Duration) -> Result<String> {
    cluster.kill_all(nodes)?;
    sleep(hold).await;
    cluster.start_all(nodes).await?;
    Ok(if let [node] = nodes { format!("node {node}") } else { format!("nodes {nodes:?}") })
}

async fn pause(cluster: &Cluster, node: usize, hold: Duration) -> Result<String> {
    cluster.pause(node)?;
    sleep(hold).await;
    cluster.resume(node)?;
    Ok(format!("node {node}"))
}

async fn partition(
    cluster: &Cluster,
    groups: Partition,
    cut: Cut,
    hold: Duration,
) -> Result<String> {
    cluster.partition(&groups, cut).await?;
    sleep(hold).await;
    cluster.heal().await?;
    Ok(format!("{groups}{}", if cut.silent { ", silently" } else { "" }))
}

async fn delay(cluster: &Cluster, delay: Duration, hold: Duration) -> Result<String> {
    cluster.delay(delay).await?;
    sleep(hold).await;
    cluster.heal().await?;
    Ok(format!("{delay:?}"))
}

async fn restart_in_turn(cluster: &Cluster, nodes: &[usize], pause: Duration) -> Result<String> {
    for node in nodes {
        cluster.stop(*node);
        cluster.start(*node).await?;
        sleep(pause).await;
    }
    Ok(format!("nodes {nodes:?}"))
}

async fn leader(cluster: &Cluster) -> Result<usize> {
    let client = cluster.client()?.build()?;
    let committee = client.current_epoch().await?.committee;
    let key = committee.leader_key(Round(client.status().await?.round));
    let members = &cluster.layout.members;
    members.iter().position(|member| member.key == key).context("the leader is a stranger")
}

/// The first of `nodes` that the chain can go on without. An epoch change may have left some too
/// heavy.
async fn spare(cluster: &Cluster, nodes: &[usize]) -> Result<usize> {
    let committee = cluster.client()?.build()?.current_epoch().await?.committee;
    let is_spare = |node: &usize| {
        let others = nodes.iter().filter(|other| *other != node);
        committee.weigh_keys(others.map(|other| cluster.layout.members[*other].key))
            >= committee.quorum()
    };
    nodes.iter().copied().find(is_spare).context("every replica is needed for a quorum")
}

/// Two changes race through different replicas, while a third fault lands on the boundary.
async fn rival_changes(
    cluster: &Cluster,
    nodes: &[usize],
    hold: Duration,
    rng: &mut Rng,
) -> Result<String> {
    let committee = |members: &[usize], heavy: usize| {
        let member = |node: &usize| {
            let weight = if *node == heavy { 3 } else { 2 };
            validator(*node, cluster.layout.members[*node].key, weight)
        };
        members.iter().map(member).collect()
    };
    let reweight = cluster.draft(|validators| *validators = committee(nodes, nodes[0])).await?;
    let removal =
        cluster.draft(|validators| *validators = committee(&nodes[1..], nodes[1])).await?;
    let submit = async |change, node: usize| {
        let client = cluster.client_of(&[node])?.timeout(RECOVERY_LIMIT).build()?;
        anyhow::Ok(client.submit_change(change).await?)
    };
    let head_start = Duration::from_millis(rng.u64(0..12));
    let is_crash = rng.bool();
    let strike = async {
        sleep(head_start).await;
        if is_crash {
            anyhow::Ok(format!("killing {}", kill(cluster, &[nodes[2]], hold).await?))
        } else {
            let halves = split(nodes, nodes.len() / 2);
            Ok(format!("cutting {}", partition(cluster, halves, Cut::default(), hold).await?))
        }
    };
    let (first, second, strike) =
        tokio::join!(submit(&reweight, nodes[0]), submit(&removal, nodes[1]), strike);
    ensure!(
        first.is_ok() != second.is_ok(),
        "exactly one of two rival changes must win: {first:?}, {second:?}"
    );
    let winner = if first.is_ok() { "reweighted" } else { "unseated" };
    Ok(format!("node {} {winner} while {}", nodes[0], strike?))
}
