//! How long a decision of Heterogeneous Paxos takes, and how many a second real acceptors reach.
//! `cargo bench --bench hpaxos` runs it.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures::future::try_join_all;
use suprabft_hpaxos::{Client, Proposal};
use suprabft_testbed::{AcceptorPlan, LocalAcceptors, pump};
use tokio::net::{TcpListener, TcpStream};

const LINK_DELAY: Duration = Duration::from_millis(50);
/// Of each measurement. It spans a ballot of every leader.
const DURATION: Duration = Duration::from_secs(20);
/// For the acceptors to finish dialling each other.
const WARM_UP: Duration = Duration::from_secs(2);
const IN_FLIGHT: usize = 32;
const VALUE_BYTES: usize = 512;
/// Where an acceptor listens while a slow link has its own address.
const BEHIND_LINK: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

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
        up_with_delay(&mut acceptors, delay).await?;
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

/// Starts all acceptors, behind links that take `delay` each way, for parties too.
async fn up_with_delay(acceptors: &mut LocalAcceptors, delay: Duration) -> Result<()> {
    for (name, address) in acceptors.addresses.clone() {
        let hidden = SocketAddr::from((BEHIND_LINK, address.port()));
        tokio::spawn(forward(TcpListener::bind(address).await?, hidden, delay));
        acceptors.spawn(&name, |command| _ = command.arg(format!("--listen={hidden}")))?;
    }
    acceptors.await_answers().await
}

/// Joins each connection that arrives to one of its own to `target`, with `delay` each way.
async fn forward(listener: TcpListener, target: SocketAddr, delay: Duration) -> Result<()> {
    loop {
        let (caller, _) = listener.accept().await?;
        tokio::spawn(join(caller, target, delay));
    }
}

async fn join(mut caller: TcpStream, target: SocketAddr, delay: Duration) -> Result<()> {
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (from_caller, to_caller) = caller.split();
    let (from_callee, to_callee) = callee.split();
    tokio::select! {
        ended = pump(from_caller, to_callee, || delay) => ended,
        ended = pump(from_callee, to_caller, || delay) => ended,
    }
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
