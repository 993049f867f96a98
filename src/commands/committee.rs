//! `committee`: drafting, reading, signing and submitting an epoch change.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use serde_json::{Value, json};
use suprabft_chain::{EpochChange, EpochInfo, Parameters, Validator, Weight};
use suprabft_client::Client;
use suprabft_crypto::{Ed25519, Scheme, Signer};
use suprabft_files::{ChangeFile, create, read_key, replace};

use crate::{
    args,
    commands::change_review::Review,
    context::Context,
    failure::{Kind, after_sending},
    output::table,
    target::Target,
};

/// Stored files may have it, but it no longer has any effect.
const KV_VERSION: &str = "kv_version";
const WINDOW: &str = "replay_window";
const NO_WINDOW: &str = "none";

const EXAMPLES: &str = "\
Examples:
  suprabft committee propose --add eve=KEY --remove bob --out change.toml
  suprabft committee show change.toml
  suprabft committee sign change.toml --key alice/key     each operator, on their own machine
  suprabft committee submit change.toml";

/// Show or change the validators and chain parameters
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Committee {
    #[command(subcommand)]
    step: Step,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Step {
    /// Show the current committee, or what a change file would do to it
    Show {
        file: Option<PathBuf>,
    },
    Propose(Propose),
    /// Add a signature to a change file; needs no network
    Sign {
        file: PathBuf,
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Submit a change, from one file or from copies with different signatures, and wait for it
    Submit {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// Even if the members that are running and caught up would be no quorum after it
        #[arg(long)]
        force: bool,
    },
}

/// Draft a change to the current committee
#[derive(clap::Args)]
struct Propose {
    #[arg(long, value_name = "NAME=KEY[:WEIGHT]", value_parser = args::validator)]
    add: Vec<Validator>,
    #[arg(long, value_name = "NAME")]
    remove: Vec<String>,
    #[arg(long, value_name = "NAME=WEIGHT", value_parser = args::pair)]
    reweight: Vec<(String, String)>,
    #[arg(long, value_name = "NAME=KEY", value_parser = args::pair)]
    replace_key: Vec<(String, String)>,
    /// A chain parameter
    #[arg(long, value_name = "NAME=VALUE", value_parser = args::pair)]
    set: Vec<(String, String)>,
    /// Let replicas forget a delivered transaction's id after this much block time, or `none`
    #[arg(long, value_name = "D")]
    replay_window: Option<String>,
    #[arg(long, value_name = "FILE", default_value = "change.toml")]
    out: PathBuf,
}

impl Propose {
    fn draft(&self, now: &EpochInfo) -> Result<ChangeFile> {
        let mut validators = now.committee.validators().to_vec();
        let find = |all: &[Validator], name: &str| {
            all.iter().position(|v| v.name == name).with_context(|| {
                format!("no validator is named {name}; see `suprabft committee show`")
            })
        };
        for (name, weight) in &self.reweight {
            let at = find(&validators, name)?;
            let not_a_number = || format!("the weight of {name} is not a whole number");
            validators[at].weight = Weight(weight.parse().with_context(not_a_number)?);
        }
        for (name, key) in &self.replace_key {
            let at = find(&validators, name)?;
            validators[at].key = key.parse().with_context(|| format!("in the key of {name}"))?;
        }
        for name in &self.remove {
            validators.remove(find(&validators, name)?);
        }
        validators.extend(self.add.iter().cloned());
        let mut parameters = json!(now.parameters);
        let window = self.replay_window.clone().map(|value| (WINDOW.to_owned(), value));
        for (name, value) in self.set.iter().chain(&window) {
            parameters[name] = parameter(name, value)?;
        }
        let parameters: Parameters = serde_json::from_value(parameters)?;
        let draft = ChangeFile::draft(now.genesis, now.number.next(), validators, parameters)
            .map_err(|problem| anyhow!(problem))?;
        ensure!(
            !differences(now, &draft.change).is_empty(),
            "that changes nothing; see `suprabft committee propose --help`"
        );
        Ok(draft)
    }
}

fn parameter(name: &str, value: &str) -> Result<Value> {
    if name != WINDOW {
        let not_a_number = || format!("{name} is not a whole number");
        return Ok(value.parse::<u64>().with_context(not_a_number)?.into());
    }
    if value.eq_ignore_ascii_case(NO_WINDOW) {
        return Ok(Value::Null);
    }
    args::duration(value).map_err(|why| anyhow!("in {WINDOW}, {why}, or `{NO_WINDOW}`"))?;
    Ok(value.into())
}

impl Committee {
    pub async fn run(self, cx: &Context) -> Result<()> {
        match &self.step {
            Step::Show { file: None } => {
                show(cx, &self.target.client(cx).await?.current_epoch().await?)
            }
            Step::Show { file: Some(path) } => {
                let client = self.target.client(cx).await?;
                let now = client.current_epoch().await?;
                review(cx, &client, &now, &ChangeFile::read(path)?).await
            }
            Step::Propose(propose) => {
                let client = self.target.client(cx).await?;
                let now = client.current_epoch().await?;
                let draft =
                    propose.draft(&now).map_err(|why| Kind::Refused.because(format!("{why:#}")))?;
                create(&propose.out, &draft.to_toml(), 0o644)?;
                review(cx, &client, &now, &draft).await
            }
            Step::Sign { file, key } => sign(cx, file, key),
            Step::Submit { files, force } => {
                submit(cx, &self.target.client(cx).await?, files, *force).await
            }
        }
    }
}

fn show(cx: &Context, now: &EpochInfo) -> Result<()> {
    let committee = &now.committee;
    let value = json!({
        "epoch": now.number,
        "quorum": committee.quorum(),
        "validators": committee.validators(),
        "parameters": now.parameters,
    });
    cx.out.answer(&value, true, || {
        format!(
            "epoch {}; a quorum is weight {} of {}\n{}",
            now.number,
            committee.quorum(),
            committee.total_weight(),
            terms(committee.validators(), now.parameters)
        )
    })
}

async fn submit(cx: &Context, client: &Client, paths: &[PathBuf], force: bool) -> Result<()> {
    let now = client.current_epoch().await?;
    let file = merge(paths)?;
    check_chain(&now, &file)?;
    let epoch = file.change.epoch;
    let mut warnings = Vec::new();
    // An earlier one has taken effect already, or never can.
    if epoch >= now.number.next() {
        warnings = Review::of(client, &now.committee, &file.change).await.decide(force)?;
    }
    let height = client
        .submit_change(&file.to_signed_change(&now.committee))
        .await
        .map_err(change_failed)?;
    cx.out.answer(&json!({ "epoch": epoch, "height": height, "warnings": warnings }), true, || {
        format!("epoch {epoch} began after height {height}")
    })
}

fn check_chain(now: &EpochInfo, file: &ChangeFile) -> Result<()> {
    ensure!(file.genesis == now.genesis, Kind::Refused.because("the change is for another chain"));
    Ok(())
}

pub fn change_failed(error: impl Into<anyhow::Error>) -> anyhow::Error {
    let advice = "The change may still be pending, and then takes effect once a quorum is back. \
                  `suprabft status` shows a pending change, and submitting it again is safe";
    after_sending(error, None, advice)
}

fn terms(validators: &[Validator], parameters: Parameters) -> String {
    let rows = validators.iter().map(|v| [v.name.clone(), v.weight.to_string(), v.key.to_string()]);
    let parameters = named(parameters).map(|(name, value)| format!("\n{name} = {value}"));
    table(["name", "weight", "key"], rows) + &parameters.collect::<String>()
}

/// Each with its value in words.
fn named(parameters: Parameters) -> impl Iterator<Item = (String, String)> {
    let mut values = json!(parameters).as_object().cloned().unwrap_or_default();
    // The files leave it out while there is none.
    let window = values.shift_remove(WINDOW).unwrap_or(NO_WINDOW.into());
    values.shift_remove(KV_VERSION);
    values.insert(WINDOW.into(), window);
    values.into_iter().map(|(name, value)| match value {
        Value::String(text) => (name, text),
        number => (name, number.to_string()),
    })
}

fn differences(now: &EpochInfo, change: &EpochChange) -> Vec<String> {
    let old = now.committee.validators();
    let new = change.committee.validators();
    let gone = old.iter().filter(|v| new.iter().all(|n| n.name != v.name));
    let mut lines: Vec<_> = gone.map(|v| format!("remove {}", v.name)).collect();
    for Validator { name, key, weight } in new {
        let Some(was) = old.iter().find(|v| v.name == *name) else {
            lines.push(format!("add {name} with weight {weight} and key {key}"));
            continue;
        };
        if was.weight != *weight {
            lines.push(format!("reweight {name} from {} to {weight}", was.weight));
        }
        if was.key != *key {
            lines.push(format!("replace the key of {name} with {key}"));
        }
    }
    for ((name, was), (_, is)) in named(now.parameters).zip(named(change.parameters)) {
        if was != is {
            lines.push(format!("set {name} from {was} to {is}"));
        }
    }
    lines
}

async fn review(cx: &Context, client: &Client, now: &EpochInfo, file: &ChangeFile) -> Result<()> {
    check_chain(now, file)?;
    let epoch = file.change.epoch;
    let next = now.number.next();
    ensure!(
        epoch <= next,
        Kind::NotFound.because(format!(
            "the change is for epoch {epoch}, and the replicas that answered are only in {}; \
             they may be behind",
            now.number
        ))
    );
    ensure!(
        epoch == next,
        Kind::Refused.because(format!(
            "the change is stale: it is for epoch {epoch}, and the next is {next}; draft it again"
        ))
    );
    let scheme = Ed25519::default();
    let bytes = file.signed_bytes();
    let has_signed = |v: &&Validator| {
        file.approvals.iter().any(|a| a.key == v.key && scheme.verify(&a.key, &bytes, &a.signature))
    };
    let signers: Vec<_> = now.committee.validators().iter().filter(has_signed).collect();
    let names: Vec<_> = signers.iter().map(|signer| &signer.name[..]).collect();
    let weight: u64 = signers.iter().map(|signer| signer.weight.0).sum();
    let changes = differences(now, &file.change);
    let quorum = now.committee.quorum();
    let digest = file.change.digest();
    let value = json!({
        "epoch": epoch,
        "digest": digest,
        "changes": changes,
        "signers": names,
        "weight": weight,
        "quorum": quorum,
        "warnings": Review::of(client, &now.committee, &file.change).await.warn(),
    });
    cx.out.answer(&value, true, || {
        let changes = changes.join("\n  ");
        let mut signed = format!("signed by weight {weight} of the {quorum} needed");
        if !names.is_empty() {
            signed += &format!(": {}", names.join(", "));
        }
        format!("change {digest}, to epoch {epoch}:\n  {changes}\n{signed}")
    })
}

fn sign(cx: &Context, path: &Path, key: &Path) -> Result<()> {
    let mut file = ChangeFile::read(path)?;
    let key = read_key(key)?;
    file.sign(&key);
    replace(path, &file.to_toml())?;
    let EpochChange { epoch, committee, parameters } = &file.change;
    let digest = file.change.digest();
    let terms = terms(committee.validators(), *parameters);
    let value = json!({
        "epoch": epoch,
        "digest": digest,
        "key": key.public(),
        "signatures": file.approvals.len(),
    });
    cx.out.result(&value, || {
        format!("signed change {digest}, which gives epoch {epoch} these terms:\n{terms}")
    })
}

fn merge(paths: &[PathBuf]) -> Result<ChangeFile> {
    let mut merged = ChangeFile::read(&paths[0])?;
    for path in &paths[1..] {
        let other = ChangeFile::read(path)?;
        if (other.genesis, &other.change) != (merged.genesis, &merged.change) {
            bail!("{} and {} are different changes", paths[0].display(), path.display());
        }
        merged.approvals.extend(other.approvals);
    }
    Ok(merged)
}
