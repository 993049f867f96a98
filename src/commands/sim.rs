//! `sim`.

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use serde_json::json;
use suprabft_chain::Protocol;
use suprabft_sim::{
    AttackResult, Campaign, Cost, Runs, attack_names, cost_per_block, defended_names, run_attacks,
};

use crate::{
    args::ProtocolArg,
    context::Context,
    failure::{Failure, Kind},
    output::{note, print, progress, table},
};

/// A failure is shown with this much of what led to it.
const TRACE_TAIL: usize = 60;
/// The first is the smallest committee that tolerates a fault.
const ATTACKED_SIZES: [usize; 2] = [4, 10];

/// Run the protocol in the deterministic simulator, with crashes, partitions and Byzantine replicas
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft sim --runs 10000\n  suprabft sim --seed 7 --runs 1 --trace\n  suprabft sim --attacks --protocol pactus"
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
    #[command(flatten)]
    engine: ProtocolArg,
    /// Print every step of the first run to stderr
    #[arg(long)]
    trace: bool,
    /// Count what a block costs in a healthy committee of --nodes, instead
    #[arg(long, requires = "nodes", conflicts_with_all = ["seed", "runs", "trace"])]
    cost: bool,
    /// Measure how much these attacks slow honest clients, instead [default: all that are defended
    /// against, on 4 and on 10 validators]
    #[arg(long, value_name = "NAME", num_args = 0.., conflicts_with_all = ["seed", "runs", "trace", "cost"])]
    #[arg(value_parser = PossibleValuesParser::new(attack_names()))]
    attacks: Option<Vec<String>>,
}

impl Sim {
    fn runs(&self) -> Runs {
        Runs {
            protocol: self.engine.protocol.unwrap_or_default(),
            nodes: self.nodes.map(usize::from),
        }
    }

    pub fn run(self, cx: &Context) -> Result<()> {
        let Runs { protocol, nodes } = self.runs();
        if self.cost
            && let Some(nodes) = nodes
        {
            return show_cost(cx, protocol, nodes);
        }
        if let Some(names) = &self.attacks {
            return show_attacks(cx, names, self.runs());
        }
        if self.trace {
            note(self.runs().trace(self.seed).join("\n"));
        }
        let bar = progress(self.runs, "runs");
        let campaign = Campaign::run(self.seed, self.runs, self.runs(), || bar.inc(1));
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
            let trace = self.runs().trace(first.seed);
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

fn show_cost(cx: &Context, protocol: Protocol, nodes: usize) -> Result<()> {
    let cost = cost_per_block(protocol, nodes);
    let Cost { messages_sent, bytes_sent, signature_checks, .. } = cost;
    cx.out.result(&cost, || {
        format!(
            "for each block, a validator sends {messages_sent} messages with {bytes_sent} bytes, \
             and checks {signature_checks} signatures"
        )
    })
}

fn show_attacks(cx: &Context, chosen: &[String], Runs { protocol, nodes }: Runs) -> Result<()> {
    let sizes = nodes.map_or(ATTACKED_SIZES.to_vec(), |nodes| vec![nodes]);
    ensure!(
        sizes[0] >= ATTACKED_SIZES[0],
        Kind::Usage.because("--attacks needs --nodes of 4 or more")
    );
    let mut names: Vec<_> = chosen.iter().map(String::as_str).collect();
    if names.is_empty() {
        names = defended_names(protocol);
    }
    let bar = progress((names.len() * sizes.len()) as u64, "attacks");
    let results = run_attacks(protocol, &names, &sizes, || bar.inc(1));
    drop(bar);
    cx.out.text_only(|| attack_table(&results));
    if cx.out.json {
        for result in &results {
            print(json!(result))?;
        }
    }
    let missed = results.iter().filter(|result| !result.ok).count();
    let message = format!("{missed} of {} attacks do more harm than they may", results.len());
    ensure!(missed == 0, Kind::Violation.because(message));
    Ok(())
}

fn attack_table(results: &[AttackResult]) -> String {
    let rows = results.iter().map(|result| {
        let verdict = if result.ok { "ok" } else { "FAILED" };
        [
            result.attack.to_owned(),
            result.validators.to_string(),
            format!("{:.2}", result.throughput_ratio),
            format!("{:.2}", result.latency_ratio),
            format!("{:.2}", result.worst_author_ratio),
            result.violation.as_deref().unwrap_or(verdict).to_owned(),
        ]
    });
    table(
        ["attack", "validators", "throughput_ratio", "latency_ratio", "worst_author_ratio", ""],
        rows,
    )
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
