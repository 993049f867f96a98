//! How long a decision of Heterogeneous Paxos takes, and how many a second real acceptors reach.
//! `cargo bench --bench hpaxos` runs it.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures::future::try_join_all;
use suprabft_hpaxos::{Client, Proposal};
use suprabft_testbed::{AcceptorPlan, LocalAcceptors};

const LINK_DELAY: Duration = Duration::from_millis(50);
/// Of each measurement. It spans a ballot of every leader.
const DURATION: Duration = Duration::from_secs(20);
/// For the acceptors to finish dialling each other.
const WARM_UP: Duration = Duration::from_secs(2);
const IN_FLIGHT: usize = 32;
const VALUE_BYTES: usize = 512;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cases = [
        ("four acceptors, one learner", AcceptorPlan::FOUR, Proposal::Data(vec![7; VALUE_BYTES])),
        ("ten acceptors, two learners", AcceptorPlan::TWO_ORGANISATIONS, Proposal::Abort),
    ];
    for (name, plan, proposal) in &cases {
        println!("{name}");
        let times = measure(*plan, proposal, LINK_DELAY, 1).await?;
        println!("  in link delays of {LINK_DELAY:?}: {}", spread(&times, LINK_DELAY));
        for in_flight in [1, IN_FLIGHT] {
            let times = measure(*plan, proposal, Duration::ZERO, in_flight).await?;
            let rate = times.len() as f64 / DURATION.as_secs_f64();
            let spread = spread(&times, Duration::from_millis(1));
            println!("  {in_flight} at a time: {rate:.0} instances a second; in ms: {spread}");
        }
    }
    Ok(())
}

/// Returns how long each instance took, until the party had verified every learner's proof.
async fn measure(
    plan: AcceptorPlan<'_>,
    proposal: &Proposal,
    delay: Duration,
    in_flight: usize,
) -> Result<Vec<Duration>> {
    let mut acceptors = LocalAcceptors::new(Path::new(env!("CARGO_BIN_EXE_suprabft")), plan)?;
    if delay.is_zero() {
        acceptors.up().await?;
    } else {
        acceptors.up_with_delay(delay).await?;
    }
    let party = Party {
        client: acceptors.client(plan.parties[0], DURATION)?,
        learners: acceptors.trust.learner_names(),
        proposal,
    };
    party.keep_deciding("warm-up".into(), WARM_UP).await?;
    let lanes = (0..in_flight).map(|lane| party.keep_deciding(format!("lane-{lane}"), DURATION));
    let mut times = try_join_all(lanes).await?.concat();
    times.sort();
    Ok(times)
}

struct Party<'a> {
    client: Client,
    learners: &'a [String],
    proposal: &'a Proposal,
}

impl Party<'_> {
    /// One instance after another. The one that ends too late does not count.
    async fn keep_deciding(&self, lane: String, duration: Duration) -> Result<Vec<Duration>> {
        let end = Instant::now() + duration;
        let mut times = Vec::new();
        loop {
            let instance = format!("{lane}-{}", times.len());
            let began = Instant::now();
            let propose = |learner| self.client.propose(&instance, self.proposal, learner);
            try_join_all(self.learners.iter().map(String::as_str).map(propose)).await?;
            if Instant::now() > end {
                return Ok(times);
            }
            times.push(began.elapsed());
        }
    }
}

fn spread(sorted: &[Duration], unit: Duration) -> String {
    let [median, p99, max] = [50, 99, 100]
        .map(|percent| sorted[(sorted.len() - 1) * percent / 100].div_duration_f64(unit));
    format!("median {median:.1}, 99th percentile {p99:.1}, worst {max:.1}")
}
