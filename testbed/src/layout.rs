//! A cluster's folder: its genesis, a home for each replica, and `cluster.json` with their ports.

use std::{
    fs,
    net::SocketAddr,
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use suprabft_chain::{Genesis, Parameters, Validator, Weight};
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use suprabft_files::{check_genesis, create, genesis_to_toml, read_text, replace};
use suprabft_node::internal::{Config, Home, Peer};

use crate::ports::{check_free, choose_base, loopback};

/// What a new cluster should be like.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// One for each replica. Empty means four of weight 1.
    pub weights: Vec<u64>,
    pub base_port: Option<u16>,
    pub settings: Vec<(String, String)>,
}

impl Plan {
    pub fn on_free_ports(nodes: usize) -> Self {
        Self { weights: vec![1; nodes], base_port: Some(0), settings: Vec::new() }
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
}

impl Member {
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
        self.port..self.port + 3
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

pub fn manifest(dir: &Path) -> PathBuf {
    dir.join("cluster.json")
}

impl Layout {
    pub fn read(dir: &Path) -> Result<Self> {
        let (path, folder) = (manifest(dir), dir.display());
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
    pub fn create(dir: &Path, plan: &Plan) -> Result<Self> {
        let weights = if plan.weights.is_empty() { &[1; 4][..] } else { &plan.weights };
        let keys: Vec<_> = weights.iter().map(|_| SecretKey::generate()).collect();
        let validators =
            keys.iter().zip(weights).enumerate().map(|(i, (k, w))| validator(i, k.public(), *w));
        let genesis = check_genesis("local".into(), validators.collect(), Parameters::default());
        let genesis = genesis.map_err(|problem| anyhow!(problem))?;
        let settings = plan
            .settings
            .iter()
            .try_fold(Config::default(), |c, (key, value)| c.with(key, value))?;
        settings.check().map_err(|problem| anyhow!(problem))?;
        let ports = 3 * keys.len() as u16;
        let base = choose_base(plan.base_port, ports + 1)?;
        let member =
            |(key, port): (&SecretKey, u16)| Member { key: key.public(), port, removed: false };
        let members = keys.iter().zip((base..base + ports).step_by(3)).map(member).collect();
        let layout = Self { relay_port: base + ports, members };

        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        create(&dir.join("genesis.toml"), &genesis_to_toml(&genesis), 0o644)?;
        for (index, key) in keys.iter().enumerate() {
            layout.init_home(dir, index, &genesis, key, &settings)?;
        }
        layout.write(dir).map(|()| layout)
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
            observer: genesis.committee.seat_of(&member.key).is_none(),
            peers: self.peers_of(index),
            ..settings.clone()
        };
        Ok(home(dir, index).init(genesis, key, &config)?)
    }

    pub fn peers_of(&self, index: usize) -> Vec<Peer> {
        let others = self.present().filter(|(other, _)| *other != index);
        others
            .map(|(_, m)| Peer { key: m.key, address: Some(m.peer_address().to_string()) })
            .collect()
    }

    /// Those that have not been removed, with their indexes.
    pub fn present(&self) -> impl Iterator<Item = (usize, &Member)> {
        self.members.iter().enumerate().filter(|(_, member)| !member.removed)
    }

    pub fn next_free_port(&self) -> Result<u16> {
        let first =
            self.members.iter().map(|member| member.port + 3).fold(self.relay_port + 1, u16::max);
        (first..u16::MAX - 3)
            .find(|port| check_free(*port..port + 3).is_ok())
            .context("no port is free")
    }
}

pub fn validator(index: usize, key: PublicKey, weight: u64) -> Validator {
    Validator { name: format!("node-{index}"), key, weight: Weight(weight) }
}
