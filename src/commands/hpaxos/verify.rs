//! `hpaxos verify`.

use std::path::PathBuf;

use anyhow::Result;
use serde::de::IgnoredAny;
use serde_json::{Deserializer, Value, json};
use suprabft_files::read_text;
use suprabft_hpaxos::{Decision, Trust};

use super::files::{TrustArg, describe};
use crate::{context::Context, failure::Kind};

const MAX_DECISION_BYTES: usize = 1 << 20;

/// Check decisions offline, with the trust file alone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft hpaxos verify order-7.json --trust trust.toml")]
pub struct Verify {
    /// What `propose` or `learn` has printed with --json; - is stdin
    file: PathBuf,
    #[command(flatten)]
    trust: TrustArg,
}

impl Verify {
    pub fn run(self, cx: &Context) -> Result<()> {
        let trust = self.trust.read()?;
        let file = if self.file.as_os_str() == "-" { "/dev/stdin".into() } else { self.file };
        let decisions = verify_all(&trust, &read_text(&file)?).map_err(|why| {
            cx.out.text_only(|| "not valid");
            Kind::InvalidProof.because(why).with_result(json!({ "valid": false }))
        })?;
        for decision in &decisions {
            let mut value = decision.to_json();
            value["valid"] = true.into();
            cx.out.result(&value, || format!("valid: {}", describe(decision)))?;
        }
        Ok(())
    }
}

fn verify_all(trust: &Trust, text: &str) -> Result<Vec<Decision>, String> {
    let mut decisions = Vec::new();
    let malformed = |why| format!("this is not what --json prints: {why}");
    // Each object is measured before it is parsed, since its tree can take many times its size.
    let mut objects = Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let mut start = 0;
    while let Some(skipped) = objects.next() {
        skipped.map_err(malformed)?;
        let object = text[start..objects.byte_offset()].trim_start();
        start = objects.byte_offset();
        if object.len() > MAX_DECISION_BYTES {
            return Err("it has an entry that is far larger than any decision".into());
        }
        let object: Value = serde_json::from_str(object).map_err(malformed)?;
        decisions.push(Decision::verify_json(trust, &object).map_err(|why| why.to_string())?);
    }
    if decisions.is_empty() {
        return Err("the file has no decision".into());
    }
    Ok(decisions)
}
