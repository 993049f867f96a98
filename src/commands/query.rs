//! `query`.

use anyhow::{Result, bail};
use suprabft_kv::json::{OutcomeJson, Source, given};

use crate::{context::Context, failure::Kind, output::whole_value, target::Target};

/// Ask one replica's application. The answer may be stale, and is not verified
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft query colour")]
pub struct Query {
    #[arg(default_value = "")]
    data: String,
    /// For an ABCI application
    #[arg(long, default_value = "")]
    path: String,
    /// The data is given as hex
    #[arg(long)]
    hex: bool,
    #[command(flatten)]
    target: Target,
}

impl Query {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let data = given(self.data, self.hex).map_err(|why| Kind::Usage.because(why))?;
        let outcome = self.target.client(cx).await?.query_path(&self.path, data).await?;
        let json = OutcomeJson::new(outcome.clone(), Source::default());
        match outcome {
            Ok(answer) => cx.out.data(&json, false, || whole_value(&answer)),
            Err(reason) => bail!(Kind::Refused.because(reason).with_answer(json, false)),
        }
    }
}
