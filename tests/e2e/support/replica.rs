//! One replica of a cluster as the test's own child, with the files and system that it is given.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    process::Stdio,
};

use suprabft_client::Status;
use suprabft_node::internal::Config;
use suprabft_testbed::web;
use tokio::process::{Child, Command};

use super::{Net, command, eventually, example, limited, spawn};

impl Net {
    /// It does not wait for it to be ready.
    pub fn spawn_replica(&self, node: usize) -> Child {
        self.replica(node).kill_on_drop(true).spawn().unwrap()
    }

    /// `suprabft run` for `node`, which logs where the cluster's own replicas do.
    pub fn replica(&self, node: usize) -> Command {
        let log = File::options().create(true).append(true).open(self.log(node)).unwrap();
        let mut replica = command(["run", "--home"]);
        replica.arg(self.home(node).0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        replica
    }

    /// Starts `replica` in place of `node`, and waits until it answers.
    pub async fn adopt(&self, node: usize, replica: &mut Command) -> Child {
        self.stop(node);
        let mut child = replica.kill_on_drop(true).spawn().unwrap();
        eventually("it answers", async || {
            assert_eq!(child.try_wait().unwrap(), None, "it did not start");
            self.probe(node, "/healthz").await.is_some()
        })
        .await;
        child
    }

    /// Runs a replica under the limits that `prelude` sets.
    pub async fn run_limited(&self, node: usize, prelude: &str) -> Child {
        self.stop(node);
        let child = spawn(limited(prelude, ["run", "--home"]).arg(self.home(node).0));
        self.at(&[node]).status().await.unwrap();
        child
    }

    /// Gives `command` the name server, clock and disk of `tests/programs/faulty_system.rs`.
    pub fn on_faulty_system<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", example("libfaulty_system.so")).env("FAULTS", &self.dir)
    }

    pub async fn run_on_faulty_system(&self, node: usize) -> Child {
        self.adopt(node, self.on_faulty_system(&mut self.replica(node))).await
    }

    /// Runs `tests/programs/faulty_application.rs` as `node`.
    pub async fn run_faulty_application(&self, node: usize) -> Child {
        let log = File::create(self.log(node)).unwrap();
        let mut replica = Command::new(example("faulty_application"));
        self.adopt(node, replica.args(["run", "--home"]).arg(self.home(node).0).stderr(log)).await
    }

    /// Starts the whole cluster, each replica with a clock of its own.
    pub async fn run_with_clocks(&self) -> Vec<Child> {
        let mut replicas = Vec::new();
        for node in self.indexes() {
            let mut replica = self.replica(node);
            self.on_faulty_system(&mut replica).env("FAULTS", self.home(node).0);
            replicas.push(self.adopt(node, &mut replica).await);
        }
        replicas
    }

    pub fn set_clock(&self, node: usize, seconds_ahead: i64) {
        let home = self.home(node).0;
        symlink(seconds_ahead.to_string(), home.join("next-clock")).unwrap();
        fs::rename(home.join("next-clock"), home.join("clock")).unwrap();
    }

    pub async fn await_problem(&self, node: usize, words: &str) {
        let says_so = |status: &Status| status.problem.as_ref().is_some_and(|p| p.contains(words));
        self.await_status(node, &format!("node {node} says {words:?}"), says_so).await;
    }

    pub fn configure(&self, node: usize, edit: impl FnOnce(&mut Config)) {
        let path = self.home(node).config();
        let mut config = Config::read(&path, &[]).unwrap();
        edit(&mut config);
        suprabft_files::replace(&path, &config.to_toml()).unwrap();
    }

    /// Makes `node` dial `peer` at `address`.
    pub fn redirect(&self, node: usize, peer: usize, address: impl ToString) {
        let key = self.member(peer).unwrap().key;
        self.configure(node, |config| {
            let entry = config.peers.iter_mut().find(|entry| entry.key == key).unwrap();
            entry.address = Some(address.to_string());
        });
    }

    pub fn write_file(&self, node: usize, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.home(node).0.join(name), contents).unwrap();
    }

    /// The status and body of a page of the HTTP port.
    pub async fn probe(&self, node: usize, path: &str) -> Option<(u16, String)> {
        web::get(self.member(node).unwrap().http_address(), path).await.ok()
    }

    /// How much of one kind the replica has given up.
    pub async fn dropped(&self, node: usize, what: &str) -> f64 {
        self.metric(node, &format!("suprabft_dropped_total{{what=\"{what}\"}}")).await
    }

    /// Unlike `await_node`, this also asks a replica that the cluster did not start.
    pub async fn await_status(&self, node: usize, what: &str, holds: impl Fn(&Status) -> bool) {
        let client = self.at(&[node]);
        eventually(what, async || holds(&client.status().await.unwrap())).await;
    }

    pub async fn await_log(&self, node: usize, words: &str) {
        let what = format!("node {node} logs {words:?}");
        eventually(&what, async || self.log_of(node).contains(words)).await;
    }
}
