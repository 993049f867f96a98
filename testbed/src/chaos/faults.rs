//! The faults that a chaos run draws from. Each is healed before the next begins.

use std::{fmt, str::FromStr, time::Duration};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use suprabft_chain::Round;
use tokio::time::sleep;

use super::judge::RECOVERY_LIMIT;
use crate::{Cluster, Cut, Partition, layout::validator};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
}

use Scenario::*;

impl Scenario {
    pub const ALL: [Self; 11] = [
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
    ];
    pub const NAMES: [&str; 11] = [
        "kill-one",
        "kill-leader",
        "kill-all",
        "pause",
        "minority",
        "even",
        "bridge",
        "one-way",
        "delay",
        "rolling-restart",
        "epoch-change",
    ];

    /// Applies the fault, holds it, and heals it. Returns what was done.
    pub(super) async fn inflict(self, cluster: &Cluster, rng: &mut Rng) -> Result<String> {
        let mut nodes = cluster.indexes();
        rng.shuffle(&mut nodes);
        let (n, hold) = (nodes.len(), Duration::from_millis(rng.u64(500..4000)));
        let cut = Cut { one_way: self == OneWay, silent: rng.bool() };
        let split = |first: usize, second: usize| {
            Partition(vec![nodes[..first].to_vec(), nodes[second..].to_vec()])
        };
        let detail = match self {
            KillOne => kill(cluster, &nodes[..1], hold).await?,
            KillLeader => kill(cluster, &[leader(cluster).await?], hold).await?,
            KillAll => kill(cluster, &cluster.indexes(), hold / 4).await?,
            Pause => {
                cluster.pause(nodes[0])?;
                sleep(hold).await;
                cluster.resume(nodes[0]).map(|()| format!("node {}", nodes[0]))?
            }
            Minority => {
                partition(cluster, split((n - 1).max(3) / 3, (n - 1).max(3) / 3), cut, hold).await?
            }
            Even => partition(cluster, split(n / 2, n / 2), cut, hold).await?,
            Bridge => partition(cluster, split(n / 2 + 1, n / 2), cut, hold).await?,
            OneWay => {
                let senders = rng.usize(1..n);
                partition(cluster, split(senders, senders), cut, hold).await?
            }
            Delay => {
                let delay = Duration::from_millis(rng.u64(20..300));
                cluster.delay(delay).await?;
                sleep(hold).await;
                cluster.heal().await.map(|_| format!("{delay:?}"))?
            }
            RollingRestart => {
                for node in &nodes {
                    cluster.stop(*node);
                    cluster.start(*node).await?;
                    sleep(hold / 8).await;
                }
                format!("nodes {nodes:?}")
            }
            EpochChange => rival_changes(cluster, &nodes, hold / 2, rng).await?,
        };
        Ok(format!("{self}: {detail}"))
    }
}

async fn kill(cluster: &Cluster, nodes: &[usize], hold: Duration) -> Result<String> {
    cluster.kill_all(nodes)?;
    sleep(hold).await;
    cluster.start_all(nodes).await?;
    Ok(if let [node] = nodes { format!("node {node}") } else { format!("nodes {nodes:?}") })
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

async fn leader(cluster: &Cluster) -> Result<usize> {
    let client = cluster.client()?.build()?;
    let (epoch, status) = (client.current_epoch().await?, client.status().await?);
    let key = epoch.committee.leader_key(Round(status.round));
    cluster
        .layout
        .members
        .iter()
        .position(|member| member.key == key)
        .context("the leader is a stranger")
}

/// Two changes race through different replicas, while a third fault lands on the boundary.
async fn rival_changes(
    cluster: &Cluster,
    nodes: &[usize],
    hold: Duration,
    rng: &mut Rng,
) -> Result<String> {
    let everyone = |heavy: usize| {
        let seat = move |i: &usize| {
            validator(*i, cluster.layout.members[*i].key, 2 + u64::from(*i == heavy))
        };
        nodes.iter().map(seat).collect::<Vec<_>>()
    };
    let reweight = cluster.draft(|validators| *validators = everyone(nodes[0])).await?;
    let unseat = cluster.draft(|validators| *validators = everyone(nodes[1]).split_off(1)).await?;
    let submit = async |change, node: usize| {
        let client = cluster.client_of(&[node])?.timeout(RECOVERY_LIMIT).build()?;
        anyhow::Ok(client.submit_change(change).await?)
    };
    let (lead, crash) = (Duration::from_millis(rng.u64(0..12)), rng.bool());
    let strike = async {
        sleep(lead).await;
        match crash {
            true => kill(cluster, &nodes[2..3], hold).await.map(|whom| format!("killing {whom}")),
            false => {
                let halves = Partition(vec![
                    nodes[..nodes.len() / 2].to_vec(),
                    nodes[nodes.len() / 2..].to_vec(),
                ]);
                partition(cluster, halves, Cut::default(), hold)
                    .await
                    .map(|how| format!("cutting {how}"))
            }
        }
    };
    let (first, second, strike) =
        tokio::join!(submit(&reweight, nodes[0]), submit(&unseat, nodes[1]), strike);
    ensure!(
        first.is_ok() != second.is_ok(),
        "exactly one of two rival changes must win: {first:?}, {second:?}"
    );
    let winner = if first.is_ok() { "reweighted" } else { "unseated" };
    Ok(format!("node {} {winner} while {}", nodes[0], strike?))
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize])
    }
}

impl FromStr for Scenario {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|scenario| scenario.to_string() == name);
        known.ok_or_else(|| format!("the scenarios are {}", Self::NAMES.join(", ")))
    }
}
