//! The connection flags of the client commands.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use suprabft_client::{Builder, Client, Genesis};
use suprabft_files::read_text;

use crate::{args::duration, context::Context, failure::Kind, output::warn};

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
        let cluster = cx.cluster()?;
        let local = match self.node {
            Some(node) => cluster.client_of(&[node]),
            None => cluster.client(),
        };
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
        // The file may be a replica's own, with comments, and a token first on each other line.
        let mut first_words = tokens.lines().filter_map(|line| line.split_whitespace().next());
        if let Some(token) = first_words.find(|word| word.chars().any(|it| it != '#')) {
            builder = builder.token(token);
        }
        let builder = builder.on_lie(|lie| warn(lie)).on_warning(|warning| warn(warning));
        Ok(builder.timeout(self.timeout).build()?)
    }
}
