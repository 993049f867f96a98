//! The files that the commands name, and how they show a decision.

use std::{path::PathBuf, sync::Arc};

use anyhow::Result;
use suprabft_files::{printable, read_key};
use suprabft_hpaxos::{Decision, Outcome, SecretKey, Trust};

#[derive(clap::Args)]
pub struct TrustArg {
    /// The trust file
    #[arg(long, value_name = "FILE", default_value = "trust.toml")]
    trust: PathBuf,
}

impl TrustArg {
    pub fn read(&self) -> Result<Arc<Trust>> {
        Ok(Arc::new(Trust::read(&self.trust)?))
    }
}

#[derive(clap::Args)]
pub struct Credentials {
    #[command(flatten)]
    trust: TrustArg,
    /// Your secret key, from `suprabft keygen`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
}

impl Credentials {
    pub fn read(&self) -> Result<(Arc<Trust>, SecretKey)> {
        Ok((self.trust.read()?, read_key(&self.key)?))
    }
}

pub fn describe(Decision { instance, learner, outcome, party, .. }: &Decision) -> String {
    let what = match outcome {
        Outcome::Data(data) => format!("\"{}\"", printable(data)),
        Outcome::Commit => "commit".into(),
        _ => "abort".into(),
    };
    let origin = party.as_ref().map_or(String::new(), |party| format!(", as {party} proposed"));
    format!("{instance}: {learner} decides {what}{origin}")
}
