//! `proof` and `verify`.

use std::{
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use serde_json::{Value, json};
use suprabft_client::{Bytes, Genesis, Outcome, Proof, Proven, TxId};
use suprabft_files::printable;
use suprabft_kv::{
    Request,
    json::{Source, ValueJson, outcome_json},
};

use crate::{context::Context, failure::Kind, target::Target};

/// The end of the year 9999, in microseconds. No later time can be written as a date.
const LAST_TIME: u64 = 253_402_300_799_999_999;

/// Write a proof to stdout, for anyone with the genesis file to check
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  suprabft proof $(printf hello | sha256sum | cut -c1-64) > hello.proof"
)]
pub struct Prove {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Subject {
    /// Prove that this transaction committed, and its outcome
    id: Option<TxId>,
    /// Prove that the block at this height committed
    #[arg(long, value_name = "HEIGHT")]
    block: Option<u64>,
    /// Prove how this epoch ended
    #[arg(long)]
    epoch: Option<u64>,
}

impl Prove {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let client = self.target.client(cx).await?;
        let proof = match self.subject {
            Subject { id: Some(id), .. } => client.transaction_proof(id).await?,
            Subject { block: Some(height), .. } => client.commit_proof(height).await?,
            Subject { epoch, .. } => client.epoch_proof(epoch.unwrap_or_default()).await?,
        };
        let text = proof.to_string();
        cx.out.answer(&text.parse::<Value>()?, true, || text)
    }
}

/// Check a proof offline
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft verify hello.proof --genesis .suprabft/genesis.toml")]
pub struct Verify {
    /// From `suprabft proof`; - is stdin
    file: PathBuf,
    /// [default: the local cluster's]
    #[arg(long, value_name = "G")]
    genesis: Option<PathBuf>,
}

impl Verify {
    pub fn run(self, cx: &Context) -> Result<()> {
        let genesis = Genesis::read(self.genesis.unwrap_or_else(|| cx.dir.join("genesis.toml")))?;
        let file = if self.file.as_os_str() == "-" { "/dev/stdin".into() } else { self.file };
        let proof = suprabft_files::read_text(&file)?.parse::<Proof>();
        match proof.and_then(|proof| proof.verify_outcome(&genesis)) {
            Ok((proven, executed)) => show(cx, proven, executed),
            Err(error) => {
                let value = json!({
                    "valid": false,
                    "id": null,
                    "height": null,
                    "reason": error.to_string(),
                });
                cx.out.text_only(|| "not valid");
                Err(Kind::InvalidProof.because(error).with_answer(value, false).into())
            }
        }
    }
}

fn show(cx: &Context, proven: Proven, executed: Option<(Bytes, Outcome)>) -> Result<()> {
    let Proven { id, height, block, time, index, ok, .. } = proven;
    let mut value = json!({ "valid": true });
    value.as_object_mut().expect("it is one").append(&mut serde_json::from_value(json!(proven))?);
    let what = id.map_or(format!("block {block}"), |id| format!("transaction {id}"));
    let mut text = format!("valid: {what} committed at height {height}");
    let (Some((transaction, outcome)), Some(index)) = (executed, index) else {
        if id.is_some() {
            text += "\nIts block is of version 1, so nothing proves what it did.";
        }
        return cx.out.answer(&value, true, || text);
    };

    let request = Request::from_transaction(&transaction).and_then(Result::ok);
    value["request"] = match &request {
        Some(request) => request.into(),
        None => json!(ValueJson::of(Some(transaction))),
    };
    let verdict = match (ok, &outcome) {
        (Some(true), _) => "it succeeded",
        (_, Ok(_)) => "a condition did not hold, so it did only what it names under `else`",
        (_, Err(_)) => "it failed",
    };
    value["outcome"] = outcome_json(request, outcome, Source { id, verified: true });
    let time =
        humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_micros(time.min(LAST_TIME)));
    let [request, outcome] =
        ["request", "outcome"].map(|it| printable(value[it].to_string().as_bytes()));
    cx.out.answer(&value, true, || {
        format!("{text}, index {index}, and {verdict}\ntime: {time}\nrequest: {request}\noutcome: {outcome}")
    })
}
