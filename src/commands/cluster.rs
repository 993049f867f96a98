//! `cluster`: replicas on this machine.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use suprabft_chain::EpochChange;
use suprabft_client::Client;
use suprabft_files::printable;
use suprabft_node::internal::GivenUp;
use suprabft_testbed::{Cluster, Cut, LinkFaults, LosesBlocks, NodeStatus, Partition, Plan, relay};

use crate::{
    args,
    commands::{
        change_review::Review,
        committee::change_failed,
        recover::{describe_given_up, summary},
    },
    context::{Context, DEFAULT_DIR},
    failure::Kind,
    output::{note, or_dash, table},
    signals,
};

/// How often a cluster in the foreground checks whether another command has stopped it.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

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
    /// Start one more replica, and make it a validator once it has caught up
    Add {
        #[arg(long, default_value_t = 1)]
        weight: u64,
        /// Let it follow the chain as an observer
        #[arg(long, conflicts_with = "weight")]
        observer: bool,
        /// Even if the replicas that are running would then be no quorum
        #[arg(long)]
        force: bool,
    },
    /// Take a replica out of the committee and stop it
    Remove {
        index: usize,
        /// Even if the replicas that are running would then be no quorum
        #[arg(long)]
        force: bool,
    },
    /// Go on with a new committee after the loss of a quorum: all the steps of `suprabft recover`
    Recover {
        /// The validators of the new committee, like 0,1; the others are left out [default: all
        /// that have their keys]
        #[arg(long, value_name = "I", value_delimiter = ',')]
        keep: Vec<usize>,
        /// Give up the blocks that only the replicas that are left out have
        #[arg(long)]
        discard: bool,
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
    #[command(flatten)]
    terms: args::ParameterArgs,
    #[command(flatten)]
    engine: args::ProtocolArg,
    /// Leave the cluster running and return
    #[arg(long)]
    detach: bool,
}

impl Up {
    async fn run(self, cx: &Context) -> Result<()> {
        let began = Instant::now();
        let interrupted = signals::interruption()?;
        let weights = match self.nodes {
            Some(nodes) => vec![1; nodes.into()],
            None => self.weights.clone(),
        };
        let plan = Plan {
            weights,
            base_port: self.base_port,
            settings: self.set.clone(),
            parameters: self.terms.parameters(),
            protocol: self.engine.protocol,
        };
        let mut cluster = Cluster::create_or_open(&cx.dir, &plan)?;
        cluster.tied = !self.detach;
        cluster.up().await?;
        let is_ready = cluster.await_ready().await;
        let took = began.elapsed();
        show(cx, &cluster).await?;
        note(self.advice(cx, is_ready.then_some(took)));
        if !self.detach {
            let ended_elsewhere = async {
                while cluster.is_up() {
                    tokio::time::sleep(CHECK_INTERVAL).await;
                }
            };
            tokio::select! {
                _ = interrupted => {}
                () = ended_elsewhere => {}
            }
            // The folder also knows of nodes that another command has added.
            cx.cluster().unwrap_or(cluster).down();
        }
        Ok(())
    }

    fn advice(&self, cx: &Context, ready_in: Option<Duration>) -> String {
        let program = std::env::args().next().unwrap_or_else(|| "suprabft".into());
        let dir = if cx.dir.as_os_str() == DEFAULT_DIR {
            String::new()
        } else {
            format!(" --dir {}", cx.dir.display())
        };
        let (place, how_to_stop) = if self.detach {
            ("", format!("Stop it with `{program} cluster down{dir}`."))
        } else {
            (" in another terminal", "Ctrl-C stops the cluster.".into())
        };
        let Some(took) = ready_in else {
            return format!(
                "\nThe cluster is running, but it cannot serve yet. `{program} cluster status{dir}` \
                 shows why.\n{how_to_stop}"
            );
        };
        format!(
            "\nReady in {took:.2?}. Open an explorer in a browser, or try{place}:\n  \
             {program} submit hello{dir}\n  \
             {program} block latest{dir}\n  \
             {program} cluster kill 0{dir}\n\
             {how_to_stop}"
        )
    }
}

impl Command {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let repairs = matches!(self, Self::Start { .. } | Self::Resume { .. } | Self::Heal);
        match self {
            Self::Up(up) => return up.run(cx).await,
            Self::Relay { owner } => return relay::run(&cx.dir, owner).await,
            Self::Logs { index } => return logs(cx, index),
            Self::Status => {}
            Self::Down => cx.cluster()?.down(),
            Self::Kill { index } => cx.cluster()?.kill(index)?,
            Self::Start { index } => cx.cluster()?.start(index).await?,
            Self::Pause { index } => cx.cluster()?.pause(index)?,
            Self::Resume { index } => cx.cluster()?.resume(index)?,
            Self::Partition { groups, one_way, silent } => {
                cx.cluster()?.partition(&groups, Cut { one_way, silent }).await?;
            }
            Self::Delay { delay } => cx.cluster()?.delay(delay).await?,
            Self::Heal => cx.cluster()?.heal().await?,
            Self::Add { weight, observer, force } => {
                note("Starting a new replica and waiting for it to catch up.");
                let weight = if observer { None } else { Some(weight) };
                let index =
                    cx.cluster()?.add(weight, reviewer(force)).await.map_err(change_failed)?;
                note(format!("Added node {index}."));
            }
            Self::Remove { index, force } => {
                cx.cluster()?.remove(index, reviewer(force)).await.map_err(change_failed)?;
            }
            Self::Recover { keep, discard } => {
                let recovered = cx.cluster()?.recover(&keep, discard, list_given_up).await;
                let genesis = recovered.map_err(|error| match error.downcast::<LosesBlocks>() {
                    Ok(refusal) => Kind::Refused.because(refusal.to_string()).into(),
                    Err(other) => other,
                })?;
                note(format!("Recovered, with the new {}\n", summary(&genesis).1));
            }
        }
        let cluster = cx.cluster()?;
        if repairs {
            cluster.await_links().await;
        }
        show(cx, &cluster).await
    }
}

fn reviewer(force: bool) -> impl AsyncFn(&Client, &EpochChange) -> Result<()> {
    async move |client, change| {
        let present = client.current_epoch().await?;
        Review::of(client, &present.committee, change).await.decide(force)?;
        Ok(())
    }
}

fn list_given_up(index: usize, blocks: &[GivenUp]) {
    if !blocks.is_empty() {
        note(format!("Of node {index}, the recovery gives up {}", describe_given_up(blocks)));
    }
}

async fn show(cx: &Context, cluster: &Cluster) -> Result<()> {
    let nodes = cluster.status().await;
    let links = match LinkFaults::read(&cluster.dir) {
        Ok(links) if cluster.is_up() => links,
        _ => LinkFaults::default(),
    };
    cx.out.result(&json!({ "nodes": nodes, "links": links }), || describe(&nodes, &links))
}

fn describe(nodes: &[NodeStatus], links: &LinkFaults) -> String {
    let rows = nodes.iter().map(|node| {
        [
            node.index.to_string(),
            format!("{:?}", node.state).to_lowercase(),
            or_dash(node.role.as_ref()),
            or_dash(node.height),
            or_dash(node.pid),
            node.endpoint.clone(),
            node.http.clone(),
        ]
    });
    let mut lines =
        vec![table(["node", "state", "role", "height", "pid", "endpoint", "explorer"], rows)];
    if !links.blocked.is_empty() {
        let cut: Vec<_> = links.blocked.iter().map(|(from, to)| format!("{from}>{to}")).collect();
        lines.push(format!("links cut: {}", cut.join(" ")));
    }
    if links.delay_ms > 0 {
        lines.push(format!("links delayed by {} ms", links.delay_ms));
    }
    for node in nodes {
        if let Some(problem) = &node.problem {
            lines.push(format!("node {}: {problem}", node.index));
        }
    }
    lines.join("\n")
}

fn logs(cx: &Context, only: Option<usize>) -> Result<()> {
    let cluster = cx.cluster()?;
    let mut indexes = cluster.indexes();
    if let Some(index) = only {
        cluster.member(index)?;
        indexes = vec![index];
    }
    for index in indexes {
        let prefix = if only.is_some() { String::new() } else { format!("node {index} | ") };
        let path = cluster.log(index);
        let read = |path| std::fs::read(path).unwrap_or_default();
        let log = [read(path.with_added_extension("old")), read(path)].concat();
        for line in log.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
            let line = printable(line);
            cx.out
                .result(&json!({ "index": index, "line": line }), || format!("{prefix}{line}"))?;
        }
    }
    Ok(())
}
