//! Clusters that clean up after themselves, and the binary as a user would call it.

pub mod http2;
pub mod impostor;
pub mod manual;
mod pruning;
mod replica;
pub mod wires;

pub use pruning::PRUNING;

use std::{
    cell::Cell,
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use serde_json::Value;
use suprabft_chain::Protocol;
use suprabft_client::{Block, Client, Receipt, Verdict, Wait};
use suprabft_proto::chain_client::ChainClient;
use suprabft_testbed::{Cluster, Plan, Scratch};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
    sync::Notify,
    task::JoinHandle,
};
use tonic::transport::Channel;

pub const BINARY: &str = env!("CARGO_BIN_EXE_suprabft");
/// Only a test that is failing ever waits this long.
pub const LIMIT: Duration = Duration::from_secs(60);

thread_local! {
    /// The engine of this test's clusters, unless a plan names another.
    pub static PROTOCOL: Cell<Protocol> = Cell::default();
}

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn json_lines(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn fails(self, code: i32, words: &str) -> Self {
        assert!(
            self.code == Some(code) && self.err.contains(words),
            "{:?}: {}{}",
            self.code,
            self.out,
            self.err
        );
        self
    }

    /// Asserts a failure of this `kind` under `--json`, and returns the error object.
    #[track_caller]
    pub fn fails_as(self, kind: &str) -> Value {
        let last = self.out.lines().last().unwrap_or_default();
        let error = last.parse::<Value>().unwrap_or_default()["error"].take();
        let code = match kind {
            "usage" => 2,
            "halted" => 3,
            _ => 1,
        };
        let is_whole = error["kind"] == kind && error["message"].is_string();
        assert!(is_whole && self.code == Some(code), "{:?}: {}{}", self.code, self.out, self.err);
        error
    }
}

/// The file that cargo builds from one of this package's examples.
pub fn example(name: &str) -> PathBuf {
    Path::new(BINARY).with_file_name("examples").join(name)
}

pub fn command(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(BINARY);
    command.args(args);
    command
}

/// The binary, after a shell has run `prelude`.
pub fn limited(prelude: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{prelude}; exec \"$@\""), "sh", BINARY]).args(args);
    command
}

pub fn spawn(command: &mut Command) -> Child {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}

pub async fn finish(child: Child) -> Ran {
    let output = bounded(child.wait_with_output()).await.unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran { code: output.status.code(), out, err }
}

pub async fn run(command: &mut Command) -> Ran {
    finish(spawn(command)).await
}

pub async fn exit_status(mut child: Child) -> Option<i32> {
    tokio::time::timeout(LIMIT, child.wait()).await.expect("it should have exited").unwrap().code()
}

pub async fn signal(child: &Child, name: &str) {
    run(Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id().unwrap())]))
        .await
        .ok();
}

pub async fn bounded<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(2 * LIMIT, work).await.expect("it should have ended by now")
}

/// Runs a shell script in `folder`, and returns its output.
pub async fn shell(folder: &Path, script: &str) -> String {
    run(Command::new("sh").args(["-euc", script]).current_dir(folder)).await.ok()
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !holds().await {
        assert!(began.elapsed() < LIMIT, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A transaction that no test has sent before.
pub fn fresh(bytes: usize) -> Bytes {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let mut data = format!("{:016}", COUNT.fetch_add(1, Relaxed)).into_bytes();
    data.resize(bytes.max(16), b'.');
    data.into()
}

pub fn copy_folder(from: &Path, to: &Path) {
    assert!(
        std::process::Command::new("cp").arg("-R").args([from, to]).status().unwrap().success()
    );
}

pub struct Net(pub Scratch);

impl std::ops::Deref for Net {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.0
    }
}

/// A test that fails shows the end of each replica's log, since the folder is about to go.
impl Drop for Net {
    fn drop(&mut self) {
        const SHOWN_LINES: usize = 40;
        if !std::thread::panicking() {
            return;
        }
        for node in self.indexes() {
            let log = std::fs::read_to_string(self.log(node)).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n");
            eprintln!("--- node {node}, {:?}:\n{last}", self.state(node));
        }
    }
}

pub fn plan_with(nodes: usize, settings: &[(&str, &str)]) -> Plan {
    let settings = settings.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Plan { settings: settings.collect(), ..Plan::on_free_ports(nodes) }
}

impl Net {
    /// Set up, and not yet started.
    pub fn planned(plan: &Plan) -> Self {
        let plan = Plan { protocol: plan.protocol.or(Some(PROTOCOL.get())), ..plan.clone() };
        let mut scratch = Scratch::new(&plan).unwrap();
        scratch.cluster.program = BINARY.into();
        Self(scratch)
    }

    pub fn planned_with(nodes: usize, settings: &[(&str, &str)]) -> Self {
        Self::planned(&plan_with(nodes, settings))
    }

    pub async fn with(nodes: usize, settings: &[(&str, &str)]) -> Self {
        let net = Self::planned_with(nodes, settings);
        net.up().await.unwrap();
        net
    }

    pub async fn of(nodes: usize) -> Self {
        Self::with(nodes, &[]).await
    }

    /// Takes up what commands have changed in the cluster's folder.
    pub fn refresh(&mut self) {
        self.0.cluster = Cluster::open(&self.dir).unwrap();
        self.0.cluster.program = BINARY.into();
    }

    /// `line` is split at spaces, and gets `--json` and this cluster's `--dir`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = command(line.split(' '));
        command.arg("--json").arg("--dir").arg(&self.dir).current_dir(&self.dir);
        command
    }

    pub async fn cli(&self, line: &str) -> Ran {
        run(&mut self.command(line)).await
    }

    /// Drafts a change with these flags of `committee propose`, and signs it with the keys of nodes
    /// 0 to 3. Returns what the draft printed.
    pub async fn sign_change(&self, file: &str, flags: &str) -> Value {
        let drafted = self.cli(&format!("committee propose --out {file} {flags}")).await.json();
        for node in 0..4 {
            self.cli(&format!("committee sign {file} --key node-{node}/key")).await.ok();
        }
        drafted
    }

    /// Runs `cluster recover`, and returns what it told the operator.
    pub async fn recover(&mut self, flags: &str) -> String {
        let ran = self.cli(format!("cluster recover {flags}").trim()).await;
        let said = ran.err.clone();
        ran.ok();
        self.refresh();
        said
    }

    pub fn key(&self, node: usize) -> String {
        self.member(node).unwrap().key.to_string()
    }

    pub async fn cli_with_input(&self, line: &str, input: Vec<u8>) -> Ran {
        let mut child = spawn(&mut self.command(line));
        let mut stdin = child.stdin.take().unwrap();
        tokio::spawn(async move { stdin.write_all(&input).await });
        finish(child).await
    }

    pub fn at(&self, nodes: &[usize]) -> Client {
        self.client_of(nodes).unwrap().timeout(LIMIT).on_lie(|lie| panic!("{lie}")).build().unwrap()
    }

    pub async fn rpc(&self, node: usize) -> ChainClient<Channel> {
        ChainClient::new(self.channel(node).await)
    }

    pub async fn channel(&self, node: usize) -> Channel {
        Channel::from_shared(self.member(node).unwrap().endpoint())
            .unwrap()
            .connect()
            .await
            .unwrap()
    }

    pub async fn commit(&self, node: usize) -> Receipt {
        self.at(&[node]).submit(fresh(32)).await.unwrap()
    }

    pub async fn commit_many(&self, node: usize, count: usize, bytes: usize) -> Vec<Receipt> {
        let input = futures::stream::iter(0..count).map(move |_| fresh(bytes));
        let answers = self.at(&[node]).submit_stream(input, Wait::Committed);
        bounded(answers.map(|answer| receipt(answer.unwrap().verdict)).collect()).await
    }

    pub async fn chain(&self, node: usize, top: u64) -> Vec<Block> {
        bounded(self.at(&[node]).subscribe(0).take(top as usize + 1).try_collect()).await.unwrap()
    }

    /// Asserts that `nodes` have the same chain, with each receipt in its place and no id twice.
    pub async fn assert_holds(&self, nodes: &[usize], receipts: &[Receipt]) -> Vec<Block> {
        let top = receipts.iter().map(|receipt| receipt.height).max().expect("there are receipts");
        let chain = self.chain(nodes[0], top).await;
        for node in &nodes[1..] {
            assert!(self.chain(*node, top).await == chain, "node {node} has another chain");
        }
        for receipt in receipts {
            let block = &chain[receipt.height as usize];
            assert_eq!(
                (block.digest, block.transactions[receipt.index as usize].id),
                (receipt.block, receipt.id)
            );
        }
        let mut ids: Vec<_> =
            chain.iter().flat_map(|block| &block.transactions).map(|tx| tx.id).collect();
        ids.sort();
        assert!(ids.is_sorted_by(|a, b| a < b), "an id is delivered twice");
        chain
    }

    pub fn log_of(&self, node: usize) -> String {
        std::fs::read_to_string(self.log(node)).unwrap()
    }

    pub fn assert_small(&self, node: usize) {
        let peak = self.usage(node).expect("it is running").peak_rss_mb;
        assert!(peak < 500.0, "node {node} reached {peak} MB");
    }

    pub async fn metric(&self, node: usize, name: &str) -> f64 {
        suprabft_testbed::web::metric(self.member(node).unwrap().http_address(), name)
            .await
            .unwrap()
    }
}

pub fn receipt(verdict: Verdict) -> Receipt {
    let Verdict::Committed(receipt) = verdict else { panic!("{verdict:?}") };
    receipt
}

/// A stream of transactions that goes on until it is told to finish.
pub struct Load {
    stop: Arc<Notify>,
    pub receipts: Arc<AtomicU64>,
    task: JoinHandle<Vec<Receipt>>,
}

impl Load {
    pub fn start(client: &Client) -> Self {
        let (stop, receipts) = (Arc::new(Notify::new()), Arc::new(AtomicU64::new(0)));
        let ticks = tokio_stream::wrappers::IntervalStream::new(tokio::time::interval(
            Duration::from_millis(2),
        ));
        let (input, count) =
            (ticks.map(|_| fresh(200)).take_until(stop.clone().notified_owned()), receipts.clone());
        let answers = client
            .submit_stream(input, Wait::Committed)
            .inspect(move |_| _ = count.fetch_add(1, Relaxed));
        Self {
            stop,
            receipts,
            task: tokio::spawn(answers.map(|answer| receipt(answer.unwrap().verdict)).collect()),
        }
    }

    pub async fn advances(&self) {
        let goal = self.receipts.load(Relaxed) + 200;
        eventually("more receipts", async || self.receipts.load(Relaxed) >= goal).await;
    }

    /// Every transaction that was sent must have committed.
    pub async fn finish(self) -> Vec<Receipt> {
        self.stop.notify_one();
        bounded(self.task).await.unwrap()
    }
}
