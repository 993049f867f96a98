//! Starting, stopping and watching the processes of a local cluster. All state is in its folder.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use futures::future::{join_all, try_join_all};
use rustix::process::Signal;
use serde::Serialize;
use suprabft_client::{Builder, Client, Genesis, Status};
use suprabft_node::internal::Home;

use crate::{
    LinkFaults,
    layout::{self, Layout, Member, Plan},
    ports::{ANY_PORTS, check_free, loopback},
    process::{Process, State, Usage, stop_all},
    web,
};

const START_TIME: Duration = Duration::from_secs(60);
const LINK_TIME: Duration = Duration::from_secs(1);
const SIGNAL_TIME: Duration = Duration::from_secs(30);
const STATUS_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    pub index: usize,
    pub pid: Option<u32>,
    pub endpoint: String,
    pub http: String,
    pub state: State,
    pub height: Option<u64>,
    pub role: Option<String>,
    pub problem: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    pub dir: PathBuf,
    pub(crate) layout: Layout,
    /// The `suprabft` binary.
    pub program: PathBuf,
    /// What runs the replicas, if that is another program.
    pub replica_program: Option<PathBuf>,
    /// Whether the cluster should stop when this process ends, however it ends.
    pub tied: bool,
    /// Replicas dial each other directly, which costs less but allows no link faults.
    pub direct: bool,
}

impl Cluster {
    pub fn open(dir: &Path) -> Result<Self> {
        Ok(Self {
            layout: Layout::read(dir)?,
            dir: dir.canonicalize()?,
            program: std::env::current_exe()?,
            replica_program: None,
            tied: false,
            direct: false,
        })
    }

    /// Opens the cluster in `dir` if there is one, provided that `plan` asks for no other.
    pub fn create_or_open(dir: &Path, plan: &Plan) -> Result<Self> {
        if !layout::manifest(dir).exists() {
            Layout::create(dir, plan)?;
            return Self::open(dir);
        }
        let cluster = Self::open(dir)?;
        let folder = dir.display();
        let nodes = cluster.indexes().len();
        let base = cluster.layout.members[0].port;
        let size_fits = plan.weights.is_empty() || plan.weights.len() == nodes;
        let ports_fit = plan.base_port.is_none_or(|asked| asked == ANY_PORTS || asked == base);
        ensure!(
            size_fits && ports_fit,
            "{folder} holds a cluster of {nodes} from port {base}; give another --dir, or delete that folder"
        );
        ensure!(
            plan.settings.is_empty(),
            "{folder} holds a cluster already; edit each config.toml in it instead"
        );
        Ok(cluster)
    }

    pub fn indexes(&self) -> Vec<usize> {
        self.layout.present().map(|(index, _)| index).collect()
    }

    pub fn member(&self, index: usize) -> Result<&Member> {
        let member = self.layout.members.get(index).filter(|member| !member.removed);
        member.with_context(|| {
            format!("there is no node {index}; this cluster has {:?}", self.indexes())
        })
    }

    pub fn home(&self, index: usize) -> Home {
        layout::home(&self.dir, index)
    }

    pub fn log(&self, index: usize) -> PathBuf {
        self.home(index).0.join("log")
    }

    pub fn genesis_path(&self) -> PathBuf {
        self.dir.join("genesis.toml")
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.layout.present().map(|(_, member)| member.endpoint()).collect()
    }

    /// A verifying client of `nodes`, in that order. The others are its witnesses.
    pub fn client_of(&self, nodes: &[usize]) -> Result<Builder> {
        let endpoints = nodes.iter().map(|index| self.member(*index).map(Member::endpoint));
        let builder = Client::builder(endpoints.collect::<Result<Vec<_>>>()?);
        Ok(builder.witnesses(self.endpoints()).genesis(Genesis::read(self.genesis_path())?))
    }

    /// A verifying client of all nodes, which tries those that are running first.
    pub fn client(&self) -> Result<Builder> {
        let mut nodes = self.indexes();
        nodes.sort_by_key(|index| self.state(*index) != State::Running);
        self.client_of(&nodes)
    }

    pub(crate) fn process(&self, index: usize) -> Option<Process> {
        Process::read(&layout::pid_file(&self.dir, index))
    }

    pub(crate) fn processes(&self) -> Vec<Process> {
        self.layout.processes(&self.dir)
    }

    pub(crate) fn relay(&self) -> Option<Process> {
        Process::read(&self.dir.join("relay.pid"))
    }

    pub fn is_up(&self) -> bool {
        self.relay().is_some()
    }

    pub fn state(&self, index: usize) -> State {
        self.process(index).map_or(State::Stopped, Process::state)
    }

    pub fn usage(&self, index: usize) -> Option<Usage> {
        self.process(index)?.usage()
    }

    /// Starts whatever is not running, and waits until every replica answers.
    pub async fn up(&self) -> Result<()> {
        let was_down = !self.is_up() && self.processes().is_empty();
        if let Err(error) = self.start_all(&self.indexes()).await {
            if was_down {
                self.down();
            }
            return Err(error);
        }
        self.await_links().await;
        Ok(())
    }

    /// Gives the running replicas a moment to hear each other. If they do not, the status says why.
    pub async fn await_links(&self) {
        let began = Instant::now();
        let mut running = self.indexes();
        running.retain(|index| self.state(*index) == State::Running);
        let is_linked = |status: Status| {
            let heard = status.peers.iter().filter(|peer| peer.connected).count();
            heard + 1 >= running.len() && status.problem.is_none()
        };
        for index in &running {
            while !self.ask(*index).await.is_some_and(is_linked) && began.elapsed() < LINK_TIME {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        }
    }

    pub async fn start_all(&self, nodes: &[usize]) -> Result<()> {
        // Two commands at once must not both start the same replica.
        let lock = fs::File::open(self.genesis_path())?;
        lock.lock()?;
        for index in nodes.iter().filter(|index| self.process(**index).is_none()) {
            check_free(self.member(*index)?.ports())?;
        }
        self.start_relay().await?;
        let processes: Result<Vec<_>> = nodes.iter().map(|index| self.launch(*index)).collect();
        lock.unlock()?;
        let launched = nodes.iter().zip(processes?);
        try_join_all(launched.map(|(index, process)| self.await_answer(*index, process))).await?;
        Ok(())
    }

    pub async fn start(&self, index: usize) -> Result<()> {
        self.start_all(&[index]).await
    }

    async fn start_relay(&self) -> Result<()> {
        if self.is_up() {
            return Ok(());
        }
        check_free(self.layout.relay_port..self.layout.relay_port + 1)?;
        LinkFaults::default().write(&self.dir)?;
        let mut command = Command::new(&self.program);
        command.args(["cluster", "relay", "--dir"]).arg(&self.dir);
        if self.tied {
            command.args(["--owner", &std::process::id().to_string()]);
        }
        let log = self.dir.join("relay.log");
        let relay = Process::spawn(&mut command, &log, &self.dir.join("relay.pid"))?;
        let began = Instant::now();
        while self.notify_relay().await.is_err() {
            ensure!(
                began.elapsed() < START_TIME,
                "the relay does not answer; see {}",
                log.display()
            );
            ensure!(
                relay.state() != State::Stopped,
                "the relay did not start: {}",
                last_line(&log)
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    fn launch(&self, index: usize) -> Result<Process> {
        if let Some(process) = self.process(index) {
            process.signal(Signal::CONT);
            return Ok(process);
        }
        let mut command = Command::new(self.replica_program.as_ref().unwrap_or(&self.program));
        command.args(["run", "--home"]).arg(self.home(index).0);
        if !self.direct {
            command.env("SUPRABFT_PEER_PROXY", loopback(self.layout.relay_port).to_string());
        }
        Process::spawn(&mut command, &self.log(index), &layout::pid_file(&self.dir, index))
    }

    async fn await_answer(&self, index: usize, process: Process) -> Result<()> {
        let began = Instant::now();
        let address = self.member(index)?.http_address();
        let log = self.log(index);
        while web::get(address, "/healthz").await.is_err() {
            if process.state() == State::Stopped {
                bail!(
                    "node {index} did not start: {}",
                    last_line(&log).trim_start_matches("error: ")
                );
            }
            ensure!(
                began.elapsed() < START_TIME,
                "node {index} does not answer; see {}",
                log.display()
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    pub fn down(&self) {
        stop_all(&self.processes());
        stop_all(self.relay().as_slice());
    }

    fn signal(&self, index: usize, signal: Signal, state: State) -> Result<()> {
        self.member(index)?;
        let Some(process) = self.process(index) else {
            ensure!(
                state == State::Stopped,
                "node {index} is stopped; use `suprabft cluster start {index}`"
            );
            return Ok(());
        };
        process.signal(signal);
        ensure!(
            process.reaches(state, SIGNAL_TIME),
            "node {index} ignores the signal; see its log"
        );
        Ok(())
    }

    pub fn kill(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::KILL, State::Stopped)
    }

    /// All at the same moment, as nearly as signals allow.
    pub fn kill_all(&self, nodes: &[usize]) -> Result<()> {
        for process in nodes.iter().filter_map(|index| self.process(*index)) {
            process.signal(Signal::KILL);
        }
        for index in nodes {
            self.kill(*index)?;
        }
        Ok(())
    }

    pub fn stop(&self, index: usize) {
        stop_all(self.process(index).as_slice());
    }

    pub fn pause(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::STOP, State::Paused)
    }

    pub fn resume(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::CONT, State::Running)
    }

    /// `None` unless the replica is running and answers promptly.
    pub async fn ask(&self, index: usize) -> Option<Status> {
        if self.state(index) != State::Running {
            return None;
        }
        let endpoint = self.member(index).ok()?.endpoint();
        let client = Client::builder([endpoint]).timeout(STATUS_TIME).build().ok()?;
        client.status().await.ok()
    }

    pub async fn status(&self) -> Vec<NodeStatus> {
        let describe = |index: usize| async move {
            let member = &self.layout.members[index];
            let status = self.ask(index).await;
            NodeStatus {
                index,
                pid: self.process(index).map(|process| process.pid),
                endpoint: member.endpoint(),
                http: format!("http://{}", member.http_address()),
                state: self.state(index),
                height: status.as_ref().map(|status| status.height),
                role: status.as_ref().map(|status| status.role.clone()),
                problem: status.and_then(|status| status.problem),
            }
        };
        join_all(self.indexes().into_iter().map(describe)).await
    }
}

fn last_line(log: &Path) -> String {
    let text = fs::read_to_string(log).unwrap_or_default();
    text.lines().last().unwrap_or("it left no message").to_owned()
}
