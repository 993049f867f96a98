//! `hpaxos check`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use suprabft_hpaxos::{Agreement, Case, Report, Trust};

use crate::{context::Context, output::table};

/// Say who is sure to agree with whom under which failures, or why a trust file is unsound
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft hpaxos check trust.toml\n  suprabft hpaxos check trust.toml --liars third1,third2"
)]
pub struct Check {
    #[arg(value_name = "TRUST.toml", default_value = "trust.toml")]
    file: PathBuf,
    /// Say only what holds if these acceptors lie
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    liars: Option<Vec<String>>,
}

impl Check {
    pub fn run(self, cx: &Context) -> Result<()> {
        let trust = Trust::read(&self.file)?;
        if let Some(liars) = &self.liars {
            let case = trust.if_lying(liars)?;
            return cx.out.result(&case, || outcome(&case));
        }
        let report = trust.report();
        let Report { learners, agreement, cases, .. } = &report;
        let digest = trust.digest();
        let value = json!({
            "ok": true,
            "digest": digest,
            "learners": learners,
            "agreement": agreement,
            "cases": cases,
        });
        cx.out.result(&value, || format!("sound, with the digest {digest}\n\n{}", tables(&report)))
    }
}

fn tables(report: &Report) -> String {
    let agreement = table(
        ["sure to agree", "while these are honest", "so despite any", "but not if these lie"],
        report.agreement.iter().map(agreement_row),
    );
    let cases = table(
        ["sets of liars", "such as", "leave"],
        report.cases.iter().map(|it| [it.sets_of_liars.to_string(), list(&it.liars), outcome(it)]),
    );
    let progress = table(
        ["learner", "depth", "decides despite any", "but not without"],
        report.learners.iter().map(|learner| {
            let down = format!("{} down", learner.any_down);
            [learner.name.clone(), learner.depth.to_string(), down, list(&learner.stopped_by)]
        }),
    );
    [agreement, cases, progress].join("\n\n")
}

fn agreement_row(agreement: &Agreement) -> [String; 4] {
    let [a, b] = &agreement.learners;
    let pair = if a == b { format!("{a} with itself") } else { format!("{a} with {b}") };
    match (&agreement.while_honest, agreement.any_liars) {
        (Some(honest), Some(liars)) => {
            [pair, honest.clone(), format!("{liars} lying"), list(&agreement.broken_by)]
        }
        _ => [pair, "never".into(), "-".into(), "-".into()],
    }
}

fn outcome(case: &Case) -> String {
    let mut parts = Vec::new();
    for group in &case.groups {
        parts.push(match &group[..] {
            [alone] => format!("{alone} agrees only with itself"),
            several => format!("{} agree", several.join(" and ")),
        });
    }
    if !case.unprotected.is_empty() {
        parts.push(format!("nothing is sure for {}", list(&case.unprotected)));
    }
    parts.join("; ")
}

fn list(names: &[String]) -> String {
    if names.is_empty() { "nobody".into() } else { names.join(", ") }
}
