//! Joining from an application's own snapshots.

use std::fs;

use suprabft_client::Status;
use tokio::process::Child;

use super::counter::{Counter, State};
use crate::support::{Net, PRUNING, eventually};

const JOINER: usize = 3;
/// About, under [`PRUNING`].
const RETAINED_BLOCKS: u64 = 10;

/// That needs no application yet.
async fn restart_from_a_snapshot(net: &Net) -> Child {
    net.stop(JOINER);
    fs::remove_dir_all(net.home(JOINER).data().join("results")).unwrap();
    let replica = net.spawn_replica(JOINER);
    net.at(&[0]).submit("6").await.unwrap();
    net.await_log(JOINER, "installed the snapshot").await;
    replica
}

/// The chain has had 5 and 6 before.
async fn assert_an_empty_application_joins(net: &Net) {
    let joined = Counter::start(&net.socket(JOINER), State::default());
    net.await_status(JOINER, "it is ready", |status: &Status| status.problem.is_none()).await;
    assert_eq!(net.at(&[JOINER]).execute("7").await.unwrap().1, Ok("18".into()));
    eventually("it has the sum", async || joined.state().sum == 18).await;
    assert!(joined.state().was_restored && !net.log_of(JOINER).contains("differs"));
}

#[tokio::test]
async fn a_replica_joins_from_the_snapshot_and_the_blocks_since_and_takes_no_other_state() {
    let net = Net::planned_for_abci(PRUNING);
    let mut counters = net.start_counters();
    net.up().await.unwrap();
    let receipt = net.at(&[0]).submit("5").await.unwrap();
    net.await_pruned(&[0, 1, 2, 3], receipt.height).await;

    drop(counters.pop());
    let afresh = Counter::start(&net.socket(JOINER), State::default());
    net.await_problem(JOINER, "start the replica without data/results").await;
    drop(afresh);
    let _replica = restart_from_a_snapshot(&net).await;

    net.await_problem(JOINER, "cannot be reached").await;
    let status = net.at(&[JOINER]).status().await.unwrap();
    let mut foreign = State::default();
    (foreign.height, foreign.sum) = (status.executed_height as i64, 99);
    let mut biased = State::default();
    biased.bias = 1;
    for (state, words) in
        [(foreign, "its app hash is not that of height"), (biased, "its snapshot")]
    {
        let _counter = Counter::start(&net.socket(JOINER), state);
        net.await_problem(JOINER, words).await;
    }
    assert_an_empty_application_joins(&net).await;
}

#[tokio::test]
async fn an_application_need_retain_only_the_blocks_after_its_snapshot() {
    const SNAPSHOT: u64 = 10;
    let net = Net::planned_for_abci(PRUNING);
    let mut counters = net.start_counters();
    for counter in &counters {
        counter.state().last_snapshot = Some(SNAPSHOT as i64);
    }
    net.up().await.unwrap();
    net.at(&[0]).submit("5").await.unwrap();
    for node in net.indexes() {
        let has_pruned_all = |status: &Status| {
            status.earliest_height >= SNAPSHOT && status.height > SNAPSHOT + 2 * RETAINED_BLOCKS
        };
        net.await_status(node, "it has pruned all that it may", has_pruned_all).await;
    }

    drop(counters.pop());
    let _replica = restart_from_a_snapshot(&net).await;
    assert_an_empty_application_joins(&net).await;
}
