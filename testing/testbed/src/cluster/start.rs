//! Starting the relay and the replicas.

use std::{
    fs,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use futures::future::try_join_all;
use rustix::process::Signal;
use suprabft_client::Status;
use suprabft_files::make_private;

use super::handle::Cluster;
use crate::{
    LinkFaults, layout,
    ports::{check_free, loopback},
    process::{Process, State},
    web,
};

const START_TIME: Duration = Duration::from_secs(60);
const LINK_TIME: Duration = Duration::from_secs(1);
const READY_TIME: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Cluster {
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

    /// Waits a while for each replica to report no problem, as when its ABCI application was started
    /// just before it. Returns whether all are ready.
    pub async fn await_ready(&self) -> bool {
        let began = Instant::now();
        loop {
            let nodes = self.status().await;
            if nodes.iter().all(|node| node.height.is_some() && node.problem.is_none()) {
                return true;
            }
            if began.elapsed() > READY_TIME {
                return false;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    pub async fn start_all(&self, nodes: &[usize]) -> Result<()> {
        self.start_with(nodes, &[]).await
    }

    /// Those that it starts get these environment variables.
    pub(crate) async fn start_with(
        &self,
        nodes: &[usize],
        variables: &[(&str, String)],
    ) -> Result<()> {
        // Two commands at once must not both start the same replica.
        let lock = fs::File::open(self.genesis_path())?;
        lock.lock()?;
        for index in nodes.iter().filter(|index| self.process(**index).is_none()) {
            check_free(self.member(*index)?.ports())?;
        }
        self.start_relay().await?;
        let processes: Result<Vec<_>> =
            nodes.iter().map(|index| self.launch(*index, variables)).collect();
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
        let relay = Process::spawn(&command, &log, &self.dir.join("relay.pid"))?;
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

    fn launch(&self, index: usize, variables: &[(&str, String)]) -> Result<Process> {
        if let Some(process) = self.process(index) {
            process.signal(Signal::CONT);
            return Ok(process);
        }
        make_private(&self.home(index).0);
        let mut command = Command::new(self.replica_program.as_ref().unwrap_or(&self.program));
        command.args(["run", "--home"]).arg(self.home(index).0).envs(variables.iter().cloned());
        if !self.direct {
            command.env("SUPRABFT_PEER_PROXY", loopback(self.layout.relay_port).to_string());
        }
        Process::spawn(&command, &self.log(index), &layout::pid_file(&self.dir, index))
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
}

fn last_line(log: &Path) -> String {
    let text = fs::read_to_string(log).unwrap_or_default();
    text.lines().last().unwrap_or("it left no message").to_owned()
}
