//! Arguments that several commands share.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use suprabft_chain::{Validator, Weight};
use suprabft_client::{Builder, Client, Genesis};
use suprabft_files::read_text;
use suprabft_testbed::Cluster;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Context, failure::Kind, output::note};

/// Which replicas a client command talks to.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// Use only this replica of the local cluster
    #[arg(long, global = true, value_name = "I", conflicts_with = "endpoint")]
    node: Option<usize>,
    /// A replica of any other cluster; repeat it for failover
    #[arg(long, global = true, value_name = "URL")]
    pub endpoint: Vec<String>,
    /// That cluster's genesis file, with which its answers are verified
    #[arg(long, global = true, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// How long to keep trying
    #[arg(long, global = true, default_value = "10s", value_parser = duration)]
    timeout: Duration,
    /// A file with the bearer token; or set SUPRABFT_TOKEN
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM certificates to trust for https endpoints
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Target {
    pub fn client(&self, cx: &Context) -> Result<Client> {
        if !self.endpoint.is_empty() {
            return self.finish(Client::builder(&self.endpoint));
        }
        let local = Cluster::open(&cx.dir).and_then(|cluster| match self.node {
            Some(node) => cluster.client_of(&[node]),
            None => cluster.client(),
        });
        self.finish(local.map_err(|error| Kind::Setup.because(format!("{error:#}")))?)
    }

    pub fn finish(&self, mut builder: Builder) -> Result<Client> {
        if let Some(path) = &self.genesis {
            builder = builder.genesis(Genesis::read(path)?);
        }
        if let Some(path) = &self.ca {
            builder = builder.authority(read_text(path)?);
        }
        let tokens = match &self.token_file {
            Some(path) => read_text(path)?,
            None => std::env::var("SUPRABFT_TOKEN").unwrap_or_default(),
        };
        // The file may be a replica's own, with a token on each line.
        if let Some(token) = tokens.lines().find(|line| !line.trim().is_empty()) {
            builder = builder.token(token);
        }
        Ok(builder.timeout(self.timeout).on_lie(|lie| note(format!("warning: {lie}"))).build()?)
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = humantime::parse_duration(text).ok().filter(|d| d.as_secs() <= u32::MAX.into());
    parsed.ok_or_else(|| "expected a duration with its unit, like 50ms or 10s".into())
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

/// `NAME=KEY` or `NAME=KEY:WEIGHT`.
pub fn validator(text: &str) -> Result<Validator, String> {
    let (name, rest) = pair(text).map_err(|_| "expected NAME=KEY or NAME=KEY:WEIGHT")?;
    let (key, weight) = rest.split_once(':').unwrap_or((&rest, "1"));
    let key = key.parse().map_err(|error| format!("in the key, {error}"))?;
    Ok(Validator {
        name,
        key,
        weight: Weight(weight.parse().map_err(|_| "the weight is not a whole number")?),
    })
}

/// Listens from this call on for Ctrl-C, SIGTERM and a closed terminal.
pub fn interruption() -> Result<impl Future<Output = ()>> {
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let mut signals = kinds.map(signal).into_iter().collect::<Result<Vec<_>, _>>()?;
    Ok(async move {
        drop(futures::future::select_all(signals.iter_mut().map(|s| Box::pin(s.recv()))).await)
    })
}

/// Drops `work` on an interruption, so that it cleans up after itself.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        () = interruption()? => Err(Kind::Interrupted.because("interrupted").into()),
        result = work => result,
    }
}
