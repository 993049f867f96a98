//! `cluster`: replicas on this machine.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use suprabft_files::printable;
use suprabft_testbed::{Cluster, Cut, LinkFaults, Partition, Plan, relay};

use crate::{
    args,
    commands::committee::change_failed,
    context::Context,
    failure::Kind,
    output::{note, or_dash, table},
    signals,
};

#[derive(clap::Subcommand)]
pub enum Command {
    Up(Up),
    /// Show each replica's state and height
    Status,
    /// Stop every replica; the data stays
    Down,
    /// Print the log of one replica, or of all
    Logs {
        index: Option<usize>,
    },
    /// SIGKILL a replica
    Kill {
        index: usize,
    },
    /// Start a replica that is stopped
    Start {
        index: usize,
    },
    /// SIGSTOP a replica
    Pause {
        index: usize,
    },
    /// SIGCONT a replica
    Resume {
        index: usize,
    },
    /// Cut the links between groups of replicas; clients still get through
    #[command(
        after_help = "Examples:\n  suprabft cluster partition 0,1/2,3\n  suprabft cluster partition 0,1,2/2,3    node 2 is a bridge"
    )]
    Partition {
        /// Like 0,1/2,3; replicas in no group form a last one
        groups: Partition,
        /// Cut only what earlier groups send to later ones
        #[arg(long)]
        one_way: bool,
        /// Drop traffic and leave the connections open
        #[arg(long)]
        silent: bool,
    },
    /// Delay every link between replicas by this much, each way
    Delay {
        #[arg(value_parser = args::duration)]
        delay: Duration,
    },
    /// End all partitions and delay
    Heal,
    /// Start one more replica, and give it a seat once it has caught up
    Add {
        #[arg(long, default_value_t = 1)]
        weight: u64,
        /// Let it follow the chain without a seat
        #[arg(long, conflicts_with = "weight")]
        observer: bool,
    },
    /// Take a replica out of the committee and stop it
    Remove {
        index: usize,
    },
    #[command(hide = true)]
    Relay {
        #[arg(long)]
        owner: Option<u32>,
    },
}

/// Create or resume a cluster on loopback
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft cluster up --nodes 7 --base-port 0 --detach")]
pub struct Up {
    /// How many replicas [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    nodes: Option<u16>,
    /// One weight for each replica, like 3,1,1,1
    #[arg(long, value_delimiter = ',', conflicts_with = "nodes")]
    weights: Vec<u64>,
    /// The first port, or 0 for free ones; each replica takes three [default: 7100]
    #[arg(long, value_name = "P")]
    base_port: Option<u16>,
    /// A setting for every replica of a new cluster
    #[arg(long, value_name = "NAME=VALUE", value_parser = args::pair)]
    set: Vec<(String, String)>,
    /// Leave the cluster running and return
    #[arg(long)]
    detach: bool,
}

impl Up {
    async fn run(self, cx: &Context) -> Result<()> {
        let (began, interrupted) = (Instant::now(), signals::interruption()?);
        let weights = self.nodes.map_or(self.weights, |nodes| vec![1; nodes.into()]);
        let plan = Plan { weights, base_port: self.base_port, settings: self.set };
        let mut cluster = Cluster::create_or_open(&cx.dir, &plan)?;
        cluster.tied = !self.detach;
        cluster.up().await?;
        let ready = began.elapsed();
        show(cx, &cluster).await?;
        let dir = if cx.dir.as_os_str() == ".suprabft" {
            String::new()
        } else {
            format!(" --dir {}", cx.dir.display())
        };
        let program = std::env::args().next().unwrap_or_else(|| "suprabft".into());
        let (place, stop) = match self.detach {
            true => ("", format!("Stop it with `{program} cluster down{dir}`.")),
            false => (" in another terminal", "Ctrl-C stops the cluster.".into()),
        };
        note(format!(
            "\nReady in {ready:.2?}. Open an explorer in a browser, or try{place}:\n  {program} submit hello{dir}\n  \
             {program} block latest{dir}\n  {program} cluster kill 0{dir}\n{stop}"
        ));
        if !self.detach {
            let ended_elsewhere = async {
                while cluster.is_up() {
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            };
            tokio::select! { () = interrupted => {}, () = ended_elsewhere => {} }
            Cluster::open(&cx.dir).unwrap_or(cluster).down();
        }
        Ok(())
    }
}

impl Command {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let open = || match Cluster::open(&cx.dir) {
            Ok(cluster) => anyhow::Ok(cluster),
            Err(why) => Err(Kind::Setup.because(format!("{why:#}")).into()),
        };
        let mends = matches!(self, Self::Start { .. } | Self::Resume { .. } | Self::Heal);
        match self {
            Self::Up(up) => return up.run(cx).await,
            Self::Relay { owner } => return relay::run(&cx.dir, owner).await,
            Self::Logs { index } => return logs(cx, &open()?, index),
            Self::Status => {}
            Self::Down => open()?.down(),
            Self::Kill { index } => open()?.kill(index)?,
            Self::Start { index } => open()?.start(index).await?,
            Self::Pause { index } => open()?.pause(index)?,
            Self::Resume { index } => open()?.resume(index)?,
            Self::Partition { groups, one_way, silent } => {
                drop(open()?.partition(&groups, Cut { one_way, silent }).await?)
            }
            Self::Delay { delay } => drop(open()?.delay(delay).await?),
            Self::Heal => drop(open()?.heal().await?),
            Self::Add { weight, observer } => {
                note("Starting a new replica and waiting for it to catch up.");
                let added = open()?.add((!observer).then_some(weight)).await;
                note(format!("Added node {}.", added.map_err(change_failed)?));
            }
            Self::Remove { index } => open()?.remove(index).await.map_err(change_failed)?,
        }
        if mends {
            open()?.await_links().await;
        }
        show(cx, &open()?).await
    }
}

async fn show(cx: &Context, cluster: &Cluster) -> Result<()> {
    let nodes = cluster.status().await;
    let links = LinkFaults::read(&cluster.dir).ok().filter(|_| cluster.is_up()).unwrap_or_default();
    cx.out.result(&json!({ "nodes": nodes, "links": links }), || {
        let rows = nodes.iter().map(|n| {
            let state = format!("{:?}", n.state).to_lowercase();
            [
                n.index.to_string(),
                state,
                or_dash(n.role.as_ref()),
                or_dash(n.height),
                or_dash(n.pid),
                n.endpoint.clone(),
                n.http.clone(),
            ]
        });
        let mut lines =
            vec![table(["node", "state", "role", "height", "pid", "endpoint", "explorer"], rows)];
        if !links.blocked.is_empty() {
            let cut: Vec<_> =
                links.blocked.iter().map(|(from, to)| format!("{from}>{to}")).collect();
            lines.push(format!("links cut: {}", cut.join(" ")));
        }
        lines.extend(
            (links.delay_ms > 0).then(|| format!("links delayed by {} ms", links.delay_ms)),
        );
        lines.extend(
            nodes.iter().filter_map(|n| Some(format!("node {}: {}", n.index, n.problem.as_ref()?))),
        );
        lines.join("\n")
    })
}

fn logs(cx: &Context, cluster: &Cluster, only: Option<usize>) -> Result<()> {
    only.map(|index| cluster.member(index)).transpose()?;
    for index in only.map_or_else(|| cluster.indexes(), |index| vec![index]) {
        let log = std::fs::read(cluster.log(index)).unwrap_or_default();
        for line in log.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).map(printable)
        {
            let text =
                || if only.is_some() { line.clone() } else { format!("node {index} | {line}") };
            cx.out.result(&json!({ "index": index, "line": line }), text)?;
        }
    }
    Ok(())
}
