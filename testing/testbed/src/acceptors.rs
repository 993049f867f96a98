//! Acceptors of Heterogeneous Paxos as processes on loopback, with their keys and trust file.

use std::{
    collections::BTreeMap,
    fmt::Write as _,
    fs::{self, File},
    net::SocketAddr,
    os::unix::{fs::OpenOptionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_files::{read_key, write_key};
use suprabft_hpaxos::{Client, Trust};
use tempfile::TempDir;

use crate::ports::{ANY_PORTS, choose_base, loopback};

const START_TIME: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A trust file without its keys and addresses.
#[derive(Clone, Copy)]
pub struct AcceptorPlan<'a> {
    pub acceptors: &'a [&'a str],
    /// At least one.
    pub parties: &'a [&'a str],
    /// The rest of the file.
    pub graph: &'a str,
}

impl AcceptorPlan<'static> {
    /// One learner, which tolerates any one liar.
    pub const FOUR: Self = Self {
        acceptors: &["a", "b", "c", "d"],
        parties: &["p", "q"],
        graph: r#"learners.x.quorums = "3 of (a, b, c, d)"
safe = [{ among = ["x"], sets = "3 of (a, b, c, d)" }]
"#,
    };

    /// Each organisation trusts its own acceptors or the third parties, but not the other's.
    pub const TWO_ORGANISATIONS: Self = Self {
        acceptors: &[
            "blue1", "blue2", "blue3", "red1", "red2", "red3", "third1", "third2", "third3",
            "third4",
        ],
        parties: &["blue", "red"],
        graph: r#"values = "atomic-commit"

[teams]
blues = ["blue1", "blue2", "blue3"]
reds = ["red1", "red2", "red3"]
thirds = ["third1", "third2", "third3", "third4"]

[learners]
blue = { quorums = "2 of blues and 3 of thirds" }
red = { quorums = "2 of reds and 3 of thirds" }

[[safe]]
among = ["blue", "red"]
sets = "3 of thirds"

[[safe]]
between = ["blue", "blue"]
sets = "all of blues"

[[safe]]
between = ["red", "red"]
sets = "all of reds"
"#,
    };
}

/// The processes are killed, and the folder is deleted, with this value.
pub struct LocalAcceptors {
    pub trust: Arc<Trust>,
    /// Where the trust file says that each is.
    pub addresses: BTreeMap<String, SocketAddr>,
    program: PathBuf,
    first_party: String,
    running: BTreeMap<String, Child>,
    folder: TempDir,
}

impl LocalAcceptors {
    /// Nothing is started yet. `program` is the `suprabft` binary.
    pub fn new(program: &Path, plan: AcceptorPlan) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("suprabft-").tempdir()?;
        let new_key = |name: &str| {
            let key = SecretKey::generate();
            write_key(&key_file(folder.path(), name), &key).map(|()| key.public())
        };
        let base_port = choose_base(Some(ANY_PORTS), plan.acceptors.len() as u16)?;
        let mut addresses = BTreeMap::new();
        let mut text = format!("{}\n[acceptors]\n", plan.graph);
        for (port, &name) in (base_port..).zip(plan.acceptors) {
            let (key, address) = (new_key(name)?, loopback(port));
            writeln!(text, r#"{name} = {{ key = "{key}", address = "{address}" }}"#)?;
            addresses.insert(name.to_owned(), address);
        }
        text += "\n[parties]\n";
        for name in plan.parties {
            writeln!(text, r#"{name} = {{ key = "{}" }}"#, new_key(name)?)?;
        }
        let path = folder.path().join("trust.toml");
        fs::write(&path, text)?;
        Ok(Self {
            trust: Arc::new(Trust::read(&path)?),
            addresses,
            program: program.to_owned(),
            first_party: plan.parties[0].to_owned(),
            running: BTreeMap::new(),
            folder,
        })
    }

    /// It has `trust.toml`, `NAME.key` for everyone, and `NAME` and `NAME.log` for each acceptor.
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn key(&self, name: &str) -> Result<SecretKey> {
        Ok(read_key(&key_file(self.dir(), name))?)
    }

    pub fn client(&self, party: &str, timeout: Duration) -> Result<Client> {
        Ok(Client::new(self.trust.clone(), self.key(party)?, timeout)?)
    }

    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(self.log_file(name)).unwrap_or_default()
    }

    fn log_file(&self, name: &str) -> PathBuf {
        self.dir().join(format!("{name}.log"))
    }

    /// Starts those that are not running, and waits until all answer.
    pub async fn up(&mut self) -> Result<()> {
        for name in Vec::from_iter(self.addresses.keys().cloned()) {
            if !self.running.contains_key(&name) {
                self.spawn(&name, |_| {})?;
            }
        }
        self.await_answers().await
    }

    /// It stops with its stdin, so it does not outlive this process, however that ends.
    pub fn spawn(&mut self, name: &str, adjust: impl FnOnce(&mut Command)) -> Result<()> {
        let log =
            File::options().create(true).append(true).mode(0o600).open(self.log_file(name))?;
        let mut command = Command::new(&self.program);
        command.args(["hpaxos", "run", "--until-stdin-closes", "--trust", "trust.toml"]);
        command.arg("--key").arg(key_file(self.dir(), name)).args(["--data", name]);
        if !self.dir().join(name).exists() {
            command.arg("--new");
        }
        command.current_dir(self.dir()).process_group(0);
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        adjust(&mut command);
        let child = command.spawn().context("cannot start an acceptor")?;
        self.kill(name);
        self.running.insert(name.to_owned(), child);
        Ok(())
    }

    /// Of those that have been started.
    pub async fn await_answers(&mut self) -> Result<()> {
        let client = self.client(&self.first_party, START_TIME)?;
        let began = Instant::now();
        loop {
            let mut silent = client.status().await;
            silent.retain(|it| it.open_instances.is_none() && self.running.contains_key(&it.name));
            let Some(silent) = silent.first() else { return Ok(()) };
            if self.exit_status(&silent.name).is_some() || began.elapsed() > START_TIME {
                bail!("{} has not started: {}", silent.name, self.log(&silent.name).trim());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// If it has ended by itself.
    pub fn exit_status(&mut self, name: &str) -> Option<std::process::ExitStatus> {
        self.running.get_mut(name)?.try_wait().ok()?
    }

    /// With SIGKILL.
    pub fn kill(&mut self, name: &str) {
        if let Some(mut child) = self.running.remove(name) {
            _ = child.kill();
            _ = child.wait();
        }
    }
}

fn key_file(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.key"))
}

impl Drop for LocalAcceptors {
    fn drop(&mut self) {
        for name in Vec::from_iter(self.running.keys().cloned()) {
            self.kill(&name);
        }
    }
}
