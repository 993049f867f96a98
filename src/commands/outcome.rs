//! `outcome`.

use anyhow::{Result, bail};
use suprabft_client::{Client, Receipt, TransactionStatus, TxId};
use suprabft_kv::json::{OutcomeJson, Source};

use crate::{context::Context, failure::Kind, output::whole_value, target::Target};

/// Show what the application made of a transaction. For the store's, use `kv outcome`
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft outcome $(printf hello | sha256sum | cut -c-64)")]
pub struct ShowOutcome {
    /// The SHA-256 of the transaction
    id: TxId,
    #[command(flatten)]
    target: Target,
}

impl ShowOutcome {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let client = self.target.client(cx).await?;
        let receipt = receipt_of(&client, self.id).await?;
        let outcome = client.outcomes(&[receipt]).await?.remove(0);
        let verified = receipt.verified;
        let json = OutcomeJson::new(outcome.clone(), source_of(&receipt));
        match outcome {
            Ok(answer) => cx.out.data(&json, verified, || whole_value(&answer)),
            Err(reason) => bail!(Kind::Failed.because(reason).with_answer(json, verified)),
        }
    }
}

pub async fn receipt_of(client: &Client, id: TxId) -> Result<Receipt> {
    let TransactionStatus::Committed(receipt) = client.transaction(id).await? else {
        let message = format!("{id} is not known to have committed, and still may");
        bail!(Kind::UnknownOutcome.because(message).with_id(id));
    };
    Ok(receipt)
}

pub fn source_of(receipt: &Receipt) -> Source {
    Source { id: Some(receipt.id), verified: receipt.verified }
}
