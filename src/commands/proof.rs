//! `proof` and `verify`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};
use suprabft_client::{Genesis, Proof, Proven, TxId};

use crate::{context::Context, failure::Kind, target::Target};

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
    /// Prove that this transaction committed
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
        match proof.and_then(|proof| proof.verify(&genesis)) {
            Ok(Proven { id, height, epoch, block, .. }) => {
                let value = json!({
                    "valid": true,
                    "id": id,
                    "height": height,
                    "epoch": epoch,
                    "block": block,
                });
                let what = id.map_or(format!("block {block}"), |id| format!("transaction {id}"));
                cx.out
                    .answer(&value, true, || format!("valid: {what} committed at height {height}"))
            }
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
