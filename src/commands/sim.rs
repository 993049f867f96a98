//! `sim`.

use anyhow::Result;
use serde_json::json;
use suprabft_sim::{Campaign, Cost, cost_per_block, run_seed};

use crate::{
    context::Context,
    failure::Kind,
    output::{note, progress, table},
};

/// A failure is shown with this much of what led to it.
const TRACE_TAIL: usize = 60;

/// Run the protocol in the deterministic simulator, with crashes, partitions and Byzantine replicas
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft sim --runs 10000\n  suprabft sim --seed 7 --runs 1 --trace"
)]
pub struct Sim {
    /// The first seed; each seed always gives the same run
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// The size of the committee [default: 1 to 10, by the seed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    nodes: Option<u16>,
    /// Print every step of the first run to stderr
    #[arg(long)]
    trace: bool,
    /// Count what a block costs in a healthy committee of --nodes, instead
    #[arg(long, requires = "nodes", conflicts_with_all = ["seed", "runs", "trace"])]
    cost: bool,
}

impl Sim {
    pub fn run(self, cx: &Context) -> Result<()> {
        let nodes = self.nodes.map(usize::from);
        if let Some(cost) = nodes.filter(|_| self.cost).map(cost_per_block) {
            let Cost { messages_sent, bytes_sent, signature_checks, .. } = cost;
            let text = || {
                format!(
                    "for each block, a validator sends {messages_sent} messages with {bytes_sent} \
                     bytes, and checks {signature_checks} signatures"
                )
            };
            return cx.out.result(&cost, text);
        }
        if self.trace {
            note(run_seed(self.seed, nodes, true).trace.join("\n"));
        }
        let bar = progress(self.runs, "runs");
        let campaign = Campaign::run(self.seed, self.runs, nodes, || bar.inc(1));
        drop(bar);
        let summary = || {
            let Campaign { ok, runs, blocks, max_recovery_timeouts: slowest, coverage, .. } =
                &campaign;
            let fired = table(
                ["fired", "rule or path"],
                coverage.iter().map(|(path, n)| [n.to_string(), path.to_string()]),
            );
            let verdict = if *ok { "ok" } else { "FAILED" };
            let totals = format!("{runs} runs, {blocks} blocks");
            format!("{fired}\n{verdict}: {totals}, slowest recovery {slowest} timeouts")
        };
        if campaign.ok {
            return cx.out.result(&campaign, summary);
        }
        cx.out.text_only(summary);
        let failure = if let Some(first) = campaign.failures.first() {
            let trace =
                if self.trace { Vec::new() } else { run_seed(first.seed, nodes, true).trace };
            trace[trace.len().saturating_sub(TRACE_TAIL)..].iter().for_each(note);
            campaign.failures[1..]
                .iter()
                .for_each(|other| note(format!("also seed {}: {}", other.seed, other.violation)));
            Kind::Violation
                .because(format!("{}; replay it with `{}`", first.violation, first.replay))
        } else {
            let never_fired = campaign.never_fired.join(", ");
            Kind::Failed.because(format!("these never fired: {never_fired}; run more seeds"))
        };
        Err(failure.with_result(json!(campaign)).into())
    }
}
