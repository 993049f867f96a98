//! The connection flags of the client commands.

mod liveness;

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, bail};
use suprabft_client::{Builder, Client, Genesis};
use suprabft_files::{is_address, read_pem, read_text};

use self::liveness::require_running;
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
    /// Without a genesis file, take the word of replicas on other machines
    #[arg(long, global = true)]
    unverified: bool,
    /// How long to keep trying
    #[arg(long, global = true, default_value = "10s", value_parser = duration)]
    timeout: Duration,
    /// A file with the bearer token for one endpoint; repeat it for more. A sole endpoint needs no
    /// URL, and can use SUPRABFT_TOKEN instead
    #[arg(long, global = true, value_name = "[URL=]FILE")]
    token_file: Vec<OsString>,
    /// Send tokens to other machines even without TLS
    #[arg(long, global = true)]
    allow_insecure_token: bool,
    /// PEM certificates to trust. An endpoint without a scheme is then https
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Target {
    pub async fn client(&self, cx: &Context) -> Result<Client> {
        if !self.endpoint.is_empty() {
            return self.finish(Client::builder(&self.endpoint));
        }
        let cluster = cx.cluster()?;
        let local = match self.node {
            Some(node) => cluster.client_of(&[node]),
            None => cluster.client(),
        };
        let mut builder = local.map_err(|error| Kind::Setup.because(format!("{error:#}")))?;
        // The replicas of a local cluster are all one person's, so they can share a token.
        if let Some(token) = self.bare_token()? {
            for endpoint in cluster.endpoints() {
                builder = builder.token_for(endpoint, &token);
            }
        }
        let client = self.build(builder)?;
        require_running(&cluster, self.node, &client).await?;
        Ok(client)
    }

    /// For a builder whose endpoints are those of `--endpoint`.
    pub fn finish(&self, mut builder: Builder) -> Result<Client> {
        if let Some(token) = self.bare_token()? {
            builder = builder.token(token);
        }
        self.build(builder)
    }

    fn build(&self, mut builder: Builder) -> Result<Client> {
        if let Some(path) = &self.genesis {
            builder = builder.genesis(Genesis::read(path)?);
        }
        if self.unverified {
            builder = builder.unverified();
        }
        if let Some(path) = &self.ca {
            builder = builder.authority(read_pem(path)?);
        }
        for (endpoint, path) in self.token_file.iter().filter_map(|it| self.split_endpoint(it)) {
            if let Some(token) = first_token(&read_text(path)?) {
                builder = builder.token_for(endpoint, token);
            }
        }
        if self.allow_insecure_token {
            builder = builder.allow_insecure_token();
        }
        let builder = builder.on_lie(|lie| warn(lie)).on_warning(|warning| warn(warning));
        Ok(builder.timeout(self.timeout).build()?)
    }

    /// The token that names no endpoint. Any `--token-file` takes the place of the variable.
    fn bare_token(&self) -> Result<Option<String>> {
        let files = self.token_file.iter().filter(|it| self.split_endpoint(it).is_none());
        let text = match Vec::from_iter(files)[..] {
            [] if self.token_file.is_empty() => std::env::var("SUPRABFT_TOKEN").unwrap_or_default(),
            [] => return Ok(None),
            [path] => read_text(path.as_ref())?,
            _ => bail!(Kind::Usage.because("give several token files as --token-file URL=FILE")),
        };
        Ok(first_token(&text).map(str::to_owned))
    }

    /// Splits `URL=FILE`. A file's own name may have an `=` too.
    fn split_endpoint<'a>(&self, argument: &'a OsStr) -> Option<(&'a str, &'a Path)> {
        let bytes = argument.as_bytes();
        let at = bytes.iter().position(|byte| *byte == b'=')?;
        let endpoint = str::from_utf8(&bytes[..at]).ok()?;
        let is_endpoint = endpoint.contains("://")
            || is_address(endpoint)
            || self.endpoint.iter().any(|given| given == endpoint);
        is_endpoint.then(|| (endpoint, Path::new(OsStr::from_bytes(&bytes[at + 1..]))))
    }
}

/// The text may be a replica's own token file, with comments, and a token first on each other line.
fn first_token(text: &str) -> Option<&str> {
    let mut first_words =
        text.split(['\n', '\r']).filter_map(|line| line.split_whitespace().next());
    first_words.find(|word| word.chars().any(|it| it != '#'))
}
