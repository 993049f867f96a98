//! Finding a cluster's files, endpoints and processes. All its state is in its folder.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use suprabft_chain::Parameters;
use suprabft_client::{Builder, Client, Genesis};
use suprabft_files::{read_genesis, read_toml, replace};
use suprabft_node::internal::{Config, Home};

use crate::{
    layout::{self, Layout, Member, Plan},
    ports::ANY_PORTS,
    process::{Process, State, Usage},
};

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
        if !plan.settings.is_empty() {
            for index in cluster.indexes() {
                ensure!(
                    layout::has_settings(dir, index, &plan.settings)?,
                    "{folder} holds a cluster with other settings; leave out --set to start it as it is, edit each config.toml in it, or delete that folder"
                );
            }
        }
        if let Some(asked) = plan.protocol {
            let protocol = read_genesis(&cluster.genesis_path())?.protocol;
            ensure!(
                asked == protocol,
                "{folder} holds a chain that runs {protocol}; give another --dir, or delete that folder"
            );
        }
        if plan.parameters != Parameters::default() {
            let found = read_genesis(&cluster.genesis_path())?.parameters;
            let window = plan.parameters.replay_window.or(found.replay_window);
            ensure!(
                found
                    == Parameters {
                        kv_version: found.kv_version,
                        replay_window: window,
                        ..plan.parameters
                    },
                "{folder} holds a chain already; change it with `suprabft committee propose`"
            );
        }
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
        self.home(index).log()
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

    /// What the files of a replica's home take on the disk, in bytes.
    pub fn disk_use(&self, index: usize) -> u64 {
        allocated(&self.home(index).0)
    }

    /// Edits a replica's config. A running one rereads it by itself.
    pub fn set(&self, index: usize, name: &str, value: &str) -> Result<()> {
        let path = self.home(index).config();
        Ok(replace(&path, &read_toml::<Config>(&path)?.with(name, value)?.to_toml())?)
    }

    pub fn usage(&self, index: usize) -> Option<Usage> {
        self.process(index)?.usage()
    }
}

/// The bytes that a folder takes on the disk. Files that go while it looks count as nothing.
pub fn allocated(path: &Path) -> u64 {
    const BLOCK_BYTES: u64 = 512;
    let own = path.symlink_metadata().map_or(0, |file| file.blocks() * BLOCK_BYTES);
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    own + entries.map(|entry| allocated(&entry.path())).sum::<u64>()
}
