//! `config.toml`, with `SUPRABFT_*` variables and then flags laid over it.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Deserializer, Serialize};
use suprabft_consensus::{Timing, mempool::MAX_OWN_BYTES};
use suprabft_crypto::PublicKey;
use suprabft_files::{is_address, parse_toml, read_text};

use crate::{
    Error,
    setup::{
        amounts::{Retain, Size},
        variables::{Variable, Variables},
    },
};

/// Room for the largest request, of 4 MiB, with the charges of its transactions.
const MIN_POOL_BYTES: usize = 8 << 20;
/// A running replica takes up changes to these.
const LIVE_SETTINGS: [&str; 5] = ["peers", "drain", "log", "retain", "min_free_space"];
/// And to these, unless they are set where they were not, or the reverse.
const LIVE_FILES: [&str; 3] = ["client_tls_cert", "client_tls_key", "client_tokens"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub key: PublicKey,
    /// `host:port`. Without it, the replica dials the address that the peer announces.
    pub address: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// `docs/configuration.md` describes each setting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub client_listen: SocketAddr,
    pub peer_listen: SocketAddr,
    pub http_listen: SocketAddr,
    #[serde(deserialize_with = "list_of_names")]
    pub allowed_hosts: Vec<String>,
    pub public_explorer: bool,
    pub advertise: Option<String>,
    pub peer_proxy: Option<String>,
    pub application: Option<String>,
    pub abci_app_state: Option<PathBuf>,
    pub observer: bool,
    pub drain: bool,
    pub retain: Retain,
    pub min_free_space: Option<Size>,
    #[serde(with = "humantime_serde")]
    pub round_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub max_round_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub idle_interval: Duration,
    #[serde(with = "humantime_serde")]
    pub sync_delay: Duration,
    pub sha_instructions: bool,
    pub client_tls_cert: Option<PathBuf>,
    pub client_tls_key: Option<PathBuf>,
    pub client_tokens: Option<PathBuf>,
    pub allow_insecure_clients: bool,
    pub max_client_connections: u16,
    pub max_client_streams: u16,
    pub max_pool_bytes: usize,
    pub max_execution_lag: u64,
    pub log: String,
    pub log_format: LogFormat,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
}

impl Default for Config {
    fn default() -> Self {
        let Timing { round_timeout, max_round_timeout, idle_interval } = Timing::default();
        Self {
            client_listen: ([127, 0, 0, 1], 7100).into(),
            peer_listen: ([0, 0, 0, 0], 7101).into(),
            http_listen: ([127, 0, 0, 1], 7102).into(),
            allowed_hosts: Vec::new(),
            public_explorer: false,
            advertise: None,
            peer_proxy: None,
            application: None,
            abci_app_state: None,
            observer: false,
            drain: false,
            retain: Retain::All,
            min_free_space: None,
            round_timeout,
            max_round_timeout,
            idle_interval,
            sync_delay: Duration::ZERO,
            sha_instructions: true,
            client_tls_cert: None,
            client_tls_key: None,
            client_tokens: None,
            allow_insecure_clients: false,
            max_client_connections: 512,
            max_client_streams: 256,
            max_pool_bytes: MAX_OWN_BYTES,
            max_execution_lag: 1024,
            log: "info".into(),
            log_format: LogFormat::Text,
            peers: Vec::new(),
        }
    }
}

impl Config {
    pub fn read(path: &Path, flags: &[(String, String)]) -> Result<Self, Error> {
        Self::parse(path, &read_text(path)?, flags)
    }

    /// `text` is that of the file at `path`.
    pub(crate) fn parse(
        path: &Path,
        text: &str,
        flags: &[(String, String)],
    ) -> Result<Self, Error> {
        let from = |origin: &str, why| Error::Setup(format!("{origin}: {why}"));
        // Parsed alone first, so that a mistake in the file is reported with its line.
        let mut config: Self = parse_toml(path, text)?;
        for Variable { name, setting, value } in Self::variables()?.settings {
            config = config.with(&setting, &value).map_err(|why| from(&name, why))?;
        }
        for (setting, value) in flags {
            config = config.with(setting, value).map_err(|why| from("a flag", why))?;
        }
        config.check().map_err(|why| Error::Setup(format!("{}: {why}", path.display())))?;
        Ok(config)
    }

    pub(crate) fn variables() -> Result<Variables, Error> {
        let names: Vec<_> = Self::default().by_name().into_iter().map(|(name, _)| name).collect();
        Variables::read(&names)
    }

    /// Every setting; one that is not set is null.
    fn by_name(&self) -> serde_json::Map<String, serde_json::Value> {
        let mut settings = serde_json::json!(self).as_object().cloned().unwrap_or_default();
        settings.entry("peers").or_insert(serde_json::Value::Null);
        settings
    }

    /// The settings of `wanted` that a replica which started with these cannot take up.
    pub(crate) fn changes_that_need_a_restart(&self, wanted: &Self) -> Vec<String> {
        let wanted = wanted.by_name();
        let mut names = Vec::new();
        for (name, old) in self.by_name() {
            let new = &wanted[&name];
            let stays_set = !old.is_null() && !new.is_null();
            let is_live = LIVE_SETTINGS.contains(&name.as_str())
                || (LIVE_FILES.contains(&name.as_str()) && stays_set);
            if *new != old && !is_live {
                names.push(name);
            }
        }
        names
    }

    pub fn with(&self, key: &str, value: &str) -> Result<Self, config::ConfigError> {
        let text = toml::to_string(self).expect("settings all fit TOML");
        let base = config::File::from_str(&text, config::FileFormat::Toml);
        config::Config::builder()
            .add_source(base)
            .set_override(key, value)?
            .build()?
            .try_deserialize()
    }

    pub fn check(&self) -> Result<(), String> {
        let require = |holds, rule: &str| if holds { Ok(()) } else { Err(rule.to_owned()) };
        let times = Duration::from_millis(10)..=Duration::from_secs(3600);
        for (name, value) in [
            ("round_timeout", self.round_timeout),
            ("max_round_timeout", self.max_round_timeout),
            ("idle_interval", self.idle_interval),
        ] {
            require(times.contains(&value), &format!("{name} must be between 10ms and 1h"))?;
        }
        let ordered = self.round_timeout <= self.max_round_timeout;
        require(ordered, "max_round_timeout must be at least round_timeout")?;
        require(self.sync_delay <= Duration::from_secs(1), "sync_delay must be at most 1s")?;
        let pool_fits = (MIN_POOL_BYTES..=MAX_OWN_BYTES).contains(&self.max_pool_bytes);
        require(pool_fits, "max_pool_bytes must be between 8388608 and 67108864")?;
        let serves = self.max_client_connections > 0 && self.max_client_streams > 0;
        require(serves, "max_client_connections and max_client_streams must be at least 1")?;
        let tls = self.client_tls_cert.is_some();
        require(
            tls == self.client_tls_key.is_some(),
            "client_tls_cert and client_tls_key go together",
        )?;
        let guarded =
            self.client_listen.ip().is_loopback() || (tls && self.client_tokens.is_some());
        require(
            guarded || self.allow_insecure_clients,
            "client_listen is not on loopback; set client_tls_cert, client_tls_key and \
             client_tokens, or else allow_insecure_clients = true",
        )?;
        for name in &self.allowed_hosts {
            let rule = format!(
                "allowed_hosts has {name:?}; give each host name alone, like replica.example, \
                 with no scheme, port or wildcard. IP addresses are always allowed"
            );
            require(is_host_name(name), &rule)?;
        }
        let is_socket = |address: &str| address.starts_with('/') || is_address(address);
        require(
            self.application.is_none() || self.abci_address().is_some_and(is_socket),
            "application must be like abci://127.0.0.1:26658 or abci:///run/app.sock",
        )?;
        let addresses = self.peers.iter().map(|peer| &peer.address);
        for address in addresses.chain([&self.advertise, &self.peer_proxy]).flatten() {
            require(
                is_address(address),
                &format!("the address {address:?} is not like host:port"),
            )?;
        }
        Ok(())
    }

    pub(crate) fn abci_address(&self) -> Option<&str> {
        self.application.as_ref()?.strip_prefix("abci://")
    }

    pub fn timing(&self) -> Timing {
        let Self { round_timeout, max_round_timeout, idle_interval, .. } = *self;
        Timing { round_timeout, max_round_timeout, idle_interval }
    }

    /// The addresses, and whatever else differs from its default.
    pub fn to_toml(&self) -> String {
        let table = |config: &Self| toml::Table::try_from(config).expect("settings all fit TOML");
        let defaults = table(&Self::default());
        let mut ours = table(self);
        ours.retain(|key, value| key.ends_with("_listen") || defaults.get(key) != Some(value));
        ours.to_string()
    }
}

/// A variable or a flag can give only text, and so separates the names with commas.
fn list_of_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of host names")]
    enum Names {
        List(Vec<String>),
        Text(String),
    }
    Ok(match Names::deserialize(deserializer)? {
        Names::List(names) => names,
        Names::Text(text) => {
            text.split(',').map(str::trim).filter(|it| !it.is_empty()).map(Into::into).collect()
        }
    })
}

fn is_host_name(name: &str) -> bool {
    let is_usual = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    !name.is_empty() && name.bytes().all(is_usual)
}

/// Whether a config file has nothing but blanks and comments.
pub(crate) fn sets_nothing(text: &str) -> bool {
    text.parse::<toml::Table>().is_ok_and(|settings| settings.is_empty())
}
