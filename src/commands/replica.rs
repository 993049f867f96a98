//! Setting up, running and looking after one replica of a real network.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context as _, Result};
use serde_json::json;
use suprabft_chain::{Committee, Validator};
use suprabft_consensus::VotingState;
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use suprabft_files::{check_genesis, create, genesis_to_toml, read_genesis, read_key, write_key};
use suprabft_node::{
    Node,
    internal::{Config, Home, Options, Peer},
};

use crate::{
    args::{self, HomeArg, ParameterArgs, ProtocolArg},
    commands::recover::summary,
    context::Context,
    failure::Kind,
    output::{note, progress},
};

/// Make a secret key, and print its public key
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft keygen --out alice.key")]
pub struct Keygen {
    /// Where to write the secret key
    #[arg(long, value_name = "FILE", default_value = "suprabft.key")]
    out: PathBuf,
    /// Print the public key of an existing file instead
    #[arg(long, value_name = "FILE", conflicts_with = "out")]
    show: Option<PathBuf>,
}

impl Keygen {
    pub fn run(self, cx: &Context) -> Result<()> {
        if self.show.is_none() {
            write_key(&self.out, &SecretKey::generate())?;
        }
        let path = self.show.unwrap_or(self.out);
        let key = read_key(&path)?.public();
        cx.out.result(&json!({ "key": key, "file": path.to_string_lossy() }), || key)
    }
}

/// Write a genesis file from the validators' public keys, and print its digest
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  suprabft genesis --chain-id trade --validator alice=KEY --validator bob=KEY:2"
)]
pub struct Genesis {
    #[arg(long, required_unless_present = "show")]
    chain_id: Option<String>,
    /// Once for each validator; the weight is 1 unless given
    #[arg(long, value_name = "NAME=KEY[:WEIGHT]")]
    #[arg(value_parser = args::validator, required_unless_present = "show")]
    validator: Vec<Validator>,
    #[arg(long, value_name = "FILE", default_value = "genesis.toml")]
    out: PathBuf,
    #[command(flatten)]
    terms: ParameterArgs,
    #[command(flatten)]
    engine: ProtocolArg,
    /// Print the digest of an existing file instead
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["chain_id", "validator", "out", "replay_window", "protocol"])]
    show: Option<PathBuf>,
}

impl Genesis {
    pub fn run(self, cx: &Context) -> Result<()> {
        if let Some(chain_id) = self.chain_id {
            let genesis = check_genesis(
                chain_id,
                self.engine.protocol.unwrap_or_default(),
                self.validator,
                self.terms.parameters(),
            )
            .map_err(|problem| Kind::Refused.because(problem))?;
            create(&self.out, &genesis_to_toml(&genesis), 0o644)?;
        }
        let genesis = read_genesis(&self.show.unwrap_or(self.out))?;
        if genesis.recovery.is_some() {
            note(summary(&genesis).1);
        }
        cx.out.result(&json!({ "digest": genesis.digest(), "chain_id": genesis.chain_id, "protocol": genesis.protocol.name() }), || {
            genesis.digest()
        })
    }
}

/// Set up a replica's home
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  suprabft init --home alice --genesis genesis.toml --key alice.key --peer bob=bob.example:7101"
)]
pub struct Init {
    #[command(flatten)]
    home: HomeArg,
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// From `suprabft keygen`; it is copied into the home
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where a peer listens, by its name in the genesis file or its key
    #[arg(long, value_name = "NAME=HOST:PORT", value_parser = args::pair)]
    peer: Vec<(String, String)>,
    /// Follow the chain although the key is not in the genesis file
    #[arg(long)]
    observer: bool,
    /// Any other setting
    #[arg(long, value_name = "NAME=VALUE", value_parser = args::pair)]
    set: Vec<(String, String)>,
}

impl Init {
    pub fn run(self, cx: &Context) -> Result<()> {
        let genesis = read_genesis(&self.genesis)?;
        let key = read_key(&self.key)?;
        let mut config = Config { observer: self.observer, ..Config::default() };
        for (name, address) in self.peer {
            let key = peer_key(&genesis.committee, &name)?;
            config.peers.push(Peer { key, address: Some(address) });
        }
        for (name, value) in &self.set {
            config = config.with(name, value)?;
        }
        let home = Home(self.home.home);
        home.init(&genesis, &key, &config)?;
        let path = home.0.display().to_string();
        let value = json!({ "home": path, "key": key.public(), "genesis": genesis.digest() });
        cx.out.result(&value, || {
            format!("{path} is set up; start it with `suprabft run --home {path}`")
        })
    }
}

fn peer_key(committee: &Committee, name: &str) -> Result<PublicKey> {
    if let Some(validator) = committee.validators().iter().find(|validator| validator.name == name)
    {
        return Ok(validator.key);
    }
    let unknown = || format!("the peer {name} is neither a name in the genesis file nor a key");
    name.parse().ok().with_context(unknown)
}

/// Run one replica until SIGTERM or Ctrl-C; SIGHUP makes it reread its files
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft run --home alice --set log_format=json")]
pub struct Run {
    #[command(flatten)]
    home: HomeArg,
    /// Override a setting of config.toml and of SUPRABFT_NAME
    #[arg(long, value_name = "NAME=VALUE", value_parser = args::pair)]
    set: Vec<(String, String)>,
    /// After losing data: sign nothing until the chain has passed all that the key may have signed
    #[arg(long)]
    rejoin: bool,
    /// Vote without rejoining. This counts as a fault if the key has signed more than the data records
    #[arg(long, conflicts_with = "rejoin")]
    assume_current: bool,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let Self { home, set: flags, rejoin, assume_current } = self;
        Ok(Node::new(home.home).options(Options { flags, rejoin, assume_current }).run()?)
    }
}

/// Check a stopped replica's whole database: links, certificates, batches and index
#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    home: HomeArg,
}

impl Check {
    pub fn run(self, cx: &Context) -> Result<()> {
        let checked = Home(self.home.home).with_databases(|store, index| {
            let bar = progress(store.tip()?.height.0, "blocks");
            Ok(suprabft_storage::check::<VotingState>(store, index, |height| {
                bar.set_position(height.0)
            })?)
        })?;
        let suprabft_storage::Checked { height, epoch, transactions, earliest } = checked;
        let value = json!({
            "ok": true,
            "height": height,
            "epoch": epoch,
            "transactions": transactions,
            "earliest_height": earliest,
        });
        let blocks = height.minus(earliest.minus(1).0);
        cx.out.result(&value, || {
            format!("sound: {blocks} blocks and {transactions} transactions, up to epoch {epoch}")
        })
    }
}

/// Succeed if a replica's readiness check does; for containers that have no curl
#[derive(clap::Args)]
pub struct Ready {
    /// The replica's HTTP port [default: SUPRABFT_HTTP_LISTEN, or 127.0.0.1:7102]
    address: Option<SocketAddr>,
}

impl Ready {
    pub async fn run(self, cx: &Context) -> Result<()> {
        // A container's health check has the variables of its replica.
        let configured = || std::env::var("SUPRABFT_HTTP_LISTEN").ok()?.trim().parse().ok();
        let address = self.address.or_else(configured).unwrap_or(Config::default().http_listen);
        let failure = match suprabft_testbed::web::get(address, "/readyz").await {
            Ok((200, _)) => return cx.out.result(&json!({ "ready": true }), || "ready"),
            Ok((_, body)) => Kind::NotReady.because(format!("not ready: {}", body.trim())),
            Err(why) => {
                Kind::Unreachable.because(format!("no replica answers at {address}: {why}"))
            }
        };
        Err(failure.with_result(json!({ "ready": false })).into())
    }
}
