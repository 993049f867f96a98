//! `hpaxos consent`, `propose`, `learn` and `status`: what a party runs.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use futures::future::join_all;
use serde_json::json;
use suprabft_files::read_bytes;
use suprabft_hpaxos::{Client, Consent, Decision, Error, Proposal};

use super::files::{Credentials, describe};
use crate::{
    args::duration,
    context::Context,
    failure::Kind,
    output::{or_dash, table},
};

/// Print your consent to a commit, for the party that will propose it. It cannot be taken back
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft hpaxos consent order-7 --key red.key")]
pub struct GiveConsent {
    instance: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl GiveConsent {
    pub fn run(self, cx: &Context) -> Result<()> {
        let (trust, key) = self.credentials.read()?;
        let consent = Consent::give(&trust, &key, &self.instance)?.to_string();
        cx.out.result(&json!({ "instance": self.instance, "consent": consent }), || &consent)
    }
}

#[derive(clap::Args)]
struct Connection {
    #[command(flatten)]
    credentials: Credentials,
    /// How long to keep trying
    #[arg(long, default_value = "30s", value_parser = duration)]
    timeout: Duration,
}

#[derive(clap::Args)]
struct Subject {
    /// The name of what is to be decided
    instance: String,
    /// Wait only for this learner's decision; repeat it for more [default: every learner]
    #[arg(long, value_name = "NAME")]
    learner: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Subject {
    /// With the learners to wait for.
    fn client(&self) -> Result<(Client, Vec<String>)> {
        let (trust, key) = self.connection.credentials.read()?;
        for learner in &self.learner {
            trust.learner(learner)?;
        }
        let learners = if self.learner.is_empty() { trust.learner_names() } else { &self.learner };
        let learners = learners.to_vec();
        Ok((Client::new(trust, key, self.connection.timeout)?, learners))
    }
}

/// Propose a value, and print what is decided, which may be another party's
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("proposal").required(true).args(["commit", "abort", "value", "file"]),
    after_help = "Examples:\n  suprabft hpaxos propose order-7 --key blue.key --commit --consent red:5f1c…\n  suprabft hpaxos propose order-8 --key red.key --abort\n  suprabft hpaxos propose venue --key blue.key --value Lisbon"
)]
pub struct Propose {
    #[command(flatten)]
    subject: Subject,
    /// Propose to commit, with your own consent and every other party's
    #[arg(long)]
    commit: bool,
    /// What `hpaxos consent` has printed for another party; once for each
    #[arg(long, conflicts_with_all = ["abort", "value", "file"])]
    consent: Vec<Consent>,
    /// Propose to abort
    #[arg(long)]
    abort: bool,
    /// Propose this text
    #[arg(long, value_name = "TEXT")]
    value: Option<String>,
    /// Propose the exact bytes of this file
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
}

impl Propose {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let proposal = match (self.value, self.file) {
            (Some(text), _) => Proposal::Data(text.into_bytes()),
            (_, Some(path)) => Proposal::Data(read_bytes(&path)?),
            _ if self.commit => Proposal::Commit(self.consent),
            _ => Proposal::Abort,
        };
        let (client, learners) = self.subject.client()?;
        let instance = &self.subject.instance;
        let calls = learners.iter().map(|learner| client.propose(instance, &proposal, learner));
        show(cx, join_all(calls).await).map_err(|error| match error.downcast_ref() {
            Some(Error::Undecided(_)) => {
                let advice = "It may be decided yet: ask with `hpaxos learn`, or propose again";
                Kind::UnknownOutcome.because(format!("{error}. {advice}")).into()
            }
            _ => error,
        })
    }
}

/// Wait for what is decided, and propose nothing
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  suprabft hpaxos learn order-7 --key red.key --learner red --json > order-7.json"
)]
pub struct Learn {
    #[command(flatten)]
    subject: Subject,
}

impl Learn {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let (client, learners) = self.subject.client()?;
        let calls = learners.iter().map(|learner| client.learn(&self.subject.instance, learner));
        show(cx, join_all(calls).await)
    }
}

/// Prints the decisions that there are, and then fails for a learner without one.
fn show(cx: &Context, results: Vec<Result<Decision, Error>>) -> Result<()> {
    for decision in results.iter().flatten() {
        cx.out.result(&decision.to_json(), || describe(decision))?;
    }
    let has_decision = results.iter().any(Result::is_ok);
    let mut errors: Vec<Error> = results.into_iter().filter_map(Result::err).collect();
    // One call that got through makes the outcome of all unknown.
    errors.sort_by_key(|error| !matches!(error, Error::Undecided(_)));
    match errors.into_iter().next() {
        Some(error) if has_decision => Err(Error::Undecided(error.to_string()).into()),
        Some(error) => Err(error.into()),
        None => Ok(()),
    }
}

/// Show which acceptors answer, their open instances, and how far their clocks are off. It fails if
/// none answers
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft hpaxos status --key blue.key")]
pub struct Status {
    #[command(flatten)]
    connection: Connection,
}

impl Status {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let (trust, key) = self.connection.credentials.read()?;
        let acceptors = Client::new(trust, key, self.connection.timeout)?.status().await;
        let value = json!({ "acceptors": acceptors });
        let text = || {
            let rows = acceptors.iter().map(|it| {
                let problem = it.problem.clone().unwrap_or_default();
                [it.name.clone(), or_dash(it.open_instances), or_dash(it.skew_ms), problem]
            });
            table(["acceptor", "open instances", "skew (ms)", ""], rows)
        };
        if acceptors.iter().all(|it| it.open_instances.is_none()) {
            cx.out.text_only(text);
            let message = "no acceptor answers; check their addresses and that they are running";
            bail!(Kind::Unreachable.because(message).with_result(value));
        }
        cx.out.result(&value, text)
    }
}
