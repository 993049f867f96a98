//! Kills, disks that stall or fill up, a wrong clock, and a link that keeps breaking.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::symlink,
    time::{Duration, Instant},
};

use futures::future::{join_all, try_join};
use suprabft_hpaxos::{Error, Outcome};
use suprabft_testbed::AcceptorPlan;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::support::{data, faults_of, four, party, planned, spawn_on_faulty_system};
use crate::support::{bounded, eventually};

#[tokio::test]
async fn rivals_agree_though_every_acceptor_is_killed_in_their_midst() {
    let mut acceptors = four().await;
    let (p, q) = (party(&acceptors, "p"), party(&acceptors, "q"));
    let (v, w) = (data("v"), data("w"));
    let mut decided = Vec::new();
    for round in 0..3 {
        let instances = Vec::from_iter((0..40).map(|number| format!("{round}-{number}")));
        let rivals =
            instances.iter().map(|it| try_join(p.propose(it, &v, "x"), q.propose(it, &w, "x")));
        let massacre = async {
            p.learn(&instances[0], "x").await.unwrap();
            for name in AcceptorPlan::FOUR.acceptors {
                acceptors.kill(name);
            }
            acceptors.up().await.unwrap();
        };
        for answers in tokio::join!(join_all(rivals), massacre).0 {
            let (of_p, of_q) = answers.unwrap();
            assert_eq!(of_p.outcome, of_q.outcome);
            decided.push(of_p);
        }
    }
    for decision in decided {
        let retry = p.propose(&decision.instance, &data("late"), "x").await.unwrap();
        assert_eq!(retry.outcome, decision.outcome);
    }
    let is_idle = async || p.status().await.iter().all(|it| it.open_instances == Some(0));
    eventually("every instance finishes", is_idle).await;
}

#[tokio::test]
async fn an_acceptor_whose_sync_has_not_returned_is_of_no_use_to_a_quorum() {
    let mut acceptors = four().await;
    acceptors.kill("d");
    acceptors.kill("c");
    spawn_on_faulty_system(&mut acceptors, "c", &[]);
    acceptors.await_answers().await.unwrap();
    let stall = faults_of(&acceptors, "c").join("stall-syncs");
    fs::write(&stall, "").unwrap();

    // Long enough for a whole ballot of a or b, after those of c and d.
    let impatient = acceptors.client("p", Duration::from_secs(6)).unwrap();
    let answer = impatient.propose("stalled", &data("v"), "x").await;
    assert!(matches!(answer, Err(Error::Undecided(_))), "{answer:?}");
    fs::remove_file(stall).unwrap();
    let decision = party(&acceptors, "q").learn("stalled", "x").await.unwrap();
    assert_eq!(decision.outcome, Outcome::Data("v".into()));
}

#[tokio::test]
async fn a_failed_write_stops_the_process_and_it_goes_on_once_there_is_room() {
    let mut acceptors = planned(AcceptorPlan::FOUR);
    spawn_on_faulty_system(&mut acceptors, "a", &[("FULL_AT", "100")]);
    acceptors.up().await.unwrap();
    let p = party(&acceptors, "p");
    let mut count = 0;
    eventually("the disk fills up", async || {
        count += 1;
        p.propose(&format!("before-{count}"), &data("v"), "x").await.unwrap();
        acceptors.exit_status("a").is_some()
    })
    .await;
    assert_eq!(acceptors.exit_status("a").unwrap().code(), Some(1));

    acceptors.spawn("a", |_| {}).unwrap();
    acceptors.kill("b");
    p.propose("after", &data("v"), "x").await.unwrap();
}

#[tokio::test]
async fn a_wrong_clock_is_reported_and_acts_as_a_crash() {
    let mut acceptors = planned(AcceptorPlan::FOUR);
    symlink("3600", faults_of(&acceptors, "d").join("clock")).unwrap();
    spawn_on_faulty_system(&mut acceptors, "d", &[]);
    acceptors.up().await.unwrap();
    let p = party(&acceptors, "p");
    p.propose("skewed", &data("v"), "x").await.unwrap();

    let troubled = Vec::from_iter(p.status().await.into_iter().filter(|it| it.problem.is_some()));
    assert!(matches!(&troubled[..], [it] if it.name == "d" && it.skew_ms > Some(3_500_000)));
    eventually("a warns", async || acceptors.log("a").contains("the clock of d is 3")).await;
}

#[tokio::test]
async fn a_link_that_keeps_breaking_fills_no_log() {
    const LINES_A_MINUTE: u64 = 12;
    const LINK_LIFE: Duration = Duration::from_millis(200);
    let mut acceptors = planned(AcceptorPlan::FOUR);
    let relay = TcpListener::bind(acceptors.addresses["b"]).await.unwrap();
    let hidden = SocketAddr::from(([127, 0, 0, 2], acceptors.addresses["b"].port()));
    let began = Instant::now();
    acceptors.spawn("b", |command| _ = command.arg(format!("--listen={hidden}"))).unwrap();
    acceptors.spawn("a", |_| {}).unwrap();
    let carry_briefly = async || {
        let (mut caller, _) = bounded(relay.accept()).await.unwrap();
        if let Ok(mut callee) = TcpStream::connect(hidden).await {
            _ = timeout(LINK_LIFE, copy_bidirectional(&mut caller, &mut callee)).await;
        }
    };
    let lines_about_b = || {
        let log = acceptors.log("a");
        (log.matches("connected to b").count() + log.matches("cannot reach b").count()) as u64
    };

    eventually("a has reported its share", async || {
        carry_briefly().await;
        lines_about_b() >= LINES_A_MINUTE
    })
    .await;
    for _ in 0..5 {
        carry_briefly().await;
    }
    assert!(lines_about_b() <= LINES_A_MINUTE * (1 + began.elapsed().as_secs() / 60));
}
