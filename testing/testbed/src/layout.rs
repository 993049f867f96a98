//! A cluster's folder: its genesis, a home for each replica, and `cluster.json` with their ports.

use std::{
    net::SocketAddr,
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use suprabft_chain::{Genesis, Parameters, Protocol, Validator, Weight};
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use suprabft_files::{
    check_genesis, create, create_private_folder, genesis_to_toml, read_text, read_toml, replace,
};
use suprabft_node::internal::{Config, Home, Peer};

use crate::{
    ports::{ANY_PORTS, check_free, choose_base, loopback},
    process::Process,
};

const PORTS_PER_MEMBER: u16 = 3;
const DEFAULT_WEIGHTS: &[u64] = &[1; 4];

/// In the setting `application`, it stands for a replica's index.
const NODE: &str = "{node}";

/// Two replicas would give one application each block twice.
fn application_of(index: usize, settings: &Config) -> Result<Option<String>> {
    let Some(address) = &settings.application else { return Ok(None) };
    anyhow::ensure!(
        index == 0 || address.contains(NODE),
        "each replica needs an application of its own: give a new cluster an address like \
         abci://127.0.0.1:2665{NODE}"
    );
    Ok(Some(address.replace(NODE, &index.to_string())))
}

/// Whether a replica is already set up as `settings` ask.
pub fn has_settings(dir: &Path, index: usize, settings: &[(String, String)]) -> Result<bool> {
    let found: Config = read_toml(&home(dir, index).config())?;
    let mut asked = found.clone();
    for (name, value) in settings {
        asked = asked.with(name, &value.replace(NODE, &index.to_string()))?;
    }
    Ok(asked.to_toml() == found.to_toml())
}

/// What a new cluster should be like.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// One for each replica. Empty means four of weight 1.
    pub weights: Vec<u64>,
    pub base_port: Option<u16>,
    pub settings: Vec<(String, String)>,
    pub parameters: Parameters,
    /// Without one, a new cluster has the default, and one that exists keeps its own.
    pub protocol: Option<Protocol>,
}

impl Plan {
    pub fn on_free_ports(nodes: usize) -> Self {
        Self { weights: vec![1; nodes], base_port: Some(ANY_PORTS), ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Member {
    pub key: PublicKey,
    /// For clients. The next two are for peers and for HTTP.
    pub port: u16,
    /// It has left the cluster, and is not started again.
    #[serde(default)]
    pub removed: bool,
    /// A recovery has gone on without it. It is started only when it is asked for by its index.
    #[serde(default)]
    pub left_out: bool,
}

impl Member {
    pub(crate) fn new(key: PublicKey, port: u16) -> Self {
        Self { key, port, removed: false, left_out: false }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", loopback(self.port))
    }

    pub fn peer_address(&self) -> SocketAddr {
        loopback(self.port + 1)
    }

    pub fn http_address(&self) -> SocketAddr {
        loopback(self.port + 2)
    }

    pub(crate) fn ports(&self) -> Range<u16> {
        self.port..self.port + PORTS_PER_MEMBER
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    pub relay_port: u16,
    pub members: Vec<Member>,
}

pub fn home(dir: &Path, index: usize) -> Home {
    Home(dir.join(format!("node-{index}")))
}

pub fn pid_file(dir: &Path, index: usize) -> PathBuf {
    home(dir, index).0.join("pid")
}

pub fn manifest(dir: &Path) -> PathBuf {
    dir.join("cluster.json")
}

impl Layout {
    pub fn read(dir: &Path) -> Result<Self> {
        let path = manifest(dir);
        let folder = dir.display();
        ensure!(
            path.exists(),
            "there is no cluster in {folder}; run `suprabft cluster up`, or give --dir or --endpoint"
        );
        serde_json::from_str(&read_text(&path)?)
            .with_context(|| format!("{} is damaged", path.display()))
    }

    pub fn write(&self, dir: &Path) -> Result<()> {
        Ok(replace(&manifest(dir), &serde_json::to_string_pretty(self)?)?)
    }

    /// Everything is checked before anything is written.
    pub fn create(dir: &Path, plan: &Plan) -> Result<()> {
        let weights = if plan.weights.is_empty() { DEFAULT_WEIGHTS } else { &plan.weights };
        let mut keys = Vec::new();
        let mut validators = Vec::new();
        for (index, weight) in weights.iter().enumerate() {
            let key = SecretKey::generate();
            validators.push(validator(index, key.public(), *weight));
            keys.push(key);
        }
        let genesis = check_genesis(
            "local".into(),
            plan.protocol.unwrap_or_default(),
            validators,
            plan.parameters,
        )
        .map_err(|problem| anyhow!(problem))?;

        let mut settings = Config::default();
        for (name, value) in &plan.settings {
            settings = settings.with(name, value)?;
        }
        let of_last = Config {
            application: application_of(weights.len() - 1, &settings)?,
            ..settings.clone()
        };
        of_last.check().map_err(|problem| anyhow!(problem))?;

        // The relay has the port after the members'.
        let mut port = choose_base(plan.base_port, PORTS_PER_MEMBER * keys.len() as u16 + 1)?;
        let mut members = Vec::new();
        for key in &keys {
            members.push(Member::new(key.public(), port));
            port += PORTS_PER_MEMBER;
        }
        let layout = Self { relay_port: port, members };

        create_private_folder(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        create(&dir.join("genesis.toml"), &genesis_to_toml(&genesis), 0o644)?;
        for (index, key) in keys.iter().enumerate() {
            layout.init_home(dir, index, &genesis, key, &settings)?;
        }
        layout.write(dir)
    }

    pub fn init_home(
        &self,
        dir: &Path,
        index: usize,
        genesis: &Genesis,
        key: &SecretKey,
        settings: &Config,
    ) -> Result<()> {
        let member = &self.members[index];
        let config = Config {
            client_listen: loopback(member.port),
            peer_listen: member.peer_address(),
            http_listen: member.http_address(),
            observer: genesis.committee.index_of(&member.key).is_none(),
            peers: self.peers_of(index),
            application: application_of(index, settings)?,
            ..settings.clone()
        };
        Ok(home(dir, index).init(genesis, key, &config)?)
    }

    pub fn peers_of(&self, index: usize) -> Vec<Peer> {
        let others = self.present().filter(|(other, _)| *other != index);
        others
            .map(|(_, member)| Peer {
                key: member.key,
                address: Some(member.peer_address().to_string()),
            })
            .collect()
    }

    /// Those that have been neither removed nor left out, with their indexes.
    pub fn present(&self) -> impl Iterator<Item = (usize, &Member)> {
        self.members.iter().enumerate().filter(|(_, member)| !member.removed && !member.left_out)
    }

    /// Of the replicas that are running or paused.
    pub fn processes(&self, dir: &Path) -> Vec<Process> {
        (0..self.members.len()).filter_map(|index| Process::read(&pid_file(dir, index))).collect()
    }

    pub fn next_free_port(&self) -> Result<u16> {
        let ends = self.members.iter().map(|member| member.ports().end);
        let first = ends.fold(self.relay_port + 1, u16::max);
        let is_free = |port: &u16| check_free(*port..port + PORTS_PER_MEMBER).is_ok();
        (first..u16::MAX - PORTS_PER_MEMBER).find(is_free).context("no port is free")
    }
}

pub fn validator(index: usize, key: PublicKey, weight: u64) -> Validator {
    Validator { name: format!("node-{index}"), key, weight: Weight(weight) }
}
