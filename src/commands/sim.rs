//! `sim`.

use anyhow::Result;
use serde_json::json;
use suprabft_sim::{Campaign, Cost, cost_per_block, trace_seed};

use crate::{
    context::Context,
    failure::{Failure, Kind},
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
        if self.cost
            && let Some(nodes) = nodes
        {
            return show_cost(cx, nodes);
        }
        if self.trace {
            note(trace_seed(self.seed, nodes).join("\n"));
        }
        let bar = progress(self.runs, "runs");
        let campaign = Campaign::run(self.seed, self.runs, nodes, || bar.inc(1));
        drop(bar);
        if campaign.ok {
            return cx.out.result(&campaign, || summary(&campaign));
        }
        cx.out.text_only(|| summary(&campaign));
        Err(self.explain(&campaign).with_result(json!(campaign)).into())
    }

    fn explain(&self, campaign: &Campaign) -> Failure {
        let Some((first, others)) = campaign.failures.split_first() else {
            let never_fired = campaign.never_fired.join(", ");
            return Kind::Failed
                .because(format!("these never fired: {never_fired}; run more seeds"));
        };
        if !self.trace {
            let trace = trace_seed(first.seed, self.nodes.map(usize::from));
            for line in &trace[trace.len().saturating_sub(TRACE_TAIL)..] {
                note(line);
            }
        }
        for other in others {
            note(format!("also seed {}: {}", other.seed, other.violation));
        }
        Kind::Violation.because(format!("{}; replay it with `{}`", first.violation, first.replay))
    }
}

fn show_cost(cx: &Context, nodes: usize) -> Result<()> {
    let cost = cost_per_block(nodes);
    let Cost { messages_sent, bytes_sent, signature_checks, .. } = cost;
    cx.out.result(&cost, || {
        format!(
            "for each block, a validator sends {messages_sent} messages with {bytes_sent} bytes, \
             and checks {signature_checks} signatures"
        )
    })
}

fn summary(campaign: &Campaign) -> String {
    let Campaign { ok, runs, blocks, max_recovery_timeouts, coverage, .. } = campaign;
    let rows = coverage.iter().map(|(path, count)| [count.to_string(), path.to_string()]);
    let fired = table(["fired", "rule or path"], rows);
    let verdict = if *ok { "ok" } else { "FAILED" };
    format!(
        "{fired}\n{verdict}: {runs} runs, {blocks} blocks, \
         slowest recovery {max_recovery_timeouts} timeouts"
    )
}
