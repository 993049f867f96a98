//! What the replica does for each call, and for each way in which an application can fail it.

use suprabft_client::{Error, TxId};
use suprabft_proto::QueryRequest;

use super::counter::{Counter, State};
use crate::support::{Net, command, eventually, run};

#[tokio::test]
async fn checks_outcomes_and_queries_are_the_applications_and_a_rejected_block_is_empty() {
    let net = Net::planned_for_abci(&[("abci_app_state", "state.json")]);
    for node in net.indexes() {
        net.write_file(node, "state.json", "{}");
    }
    let counters = net.start_counters();
    net.up().await.unwrap();
    let client = net.at(&[0]);
    assert_eq!(client.execute("20").await.unwrap().1, Ok("20".into()));
    assert!(client.execute("twenty").await.unwrap().1.unwrap_err().contains("code 1"));
    let outcome = |data: &[u8]| format!("outcome {}", TxId::of(data));
    assert_eq!(net.cli(&outcome(b"20")).await.json()["text"], "20");
    net.cli(&outcome(b"twenty")).await.fails(1, "code 1").fails_as("failed");
    net.cli(&outcome(b"never sent")).await.fails_as("unknown_outcome");
    assert!(client.execute("poison").await.unwrap().1.unwrap_err().contains("ProcessProposal"));
    assert!(
        matches!(client.submit("bad").await, Err(Error::Refused(why)) if why.contains("no number"))
    );
    net.cli("kv put k v").await.fails(1, "does not run the key-value store");
    let throw = QueryRequest { query: "throw".into(), path: String::new() };
    net.rpc(0).await.query(throw).await.unwrap_err();
    assert_eq!(client.execute("22").await.unwrap().1, Ok("42".into()));
    net.await_answer(3, "", "42").await;
    assert_eq!(net.cli("query --path /sum= --node 3").await.json()["text"], "/sum=42");
    assert!(counters.iter().all(|counter| counter.state().app_state == "{}"));

    net.await_answer(0, "", "42").await;
    assert_eq!(counters[0].state().handshakes, 1);

    net.cli("submit elect --no-wait").await.ok();
    net.await_problem(0, "asks for validator updates at height").await;
    let height = net.at(&[0]).status().await.unwrap().height;
    net.await_status(0, "the chain goes on", |status| status.height > height + 1).await;
}

#[tokio::test]
async fn a_replica_votes_while_its_application_is_absent_or_hangs_and_then_catches_it_up() {
    let net = Net::planned_for_abci(&[]);
    let mut counters = net.start_counters();
    net.up().await.unwrap();
    net.at(&[0]).submit("1").await.unwrap();

    // Each commit now needs the votes of both 1 and 2.
    net.kill(3).unwrap();
    counters[1].state().hangs = true;
    drop(counters.remove(2));
    net.await_problem(2, "cannot be reached").await;
    net.at(&[0]).submit_no_wait("2").await.unwrap();
    net.await_answer(0, "", "3").await;
    net.kill(2).unwrap();
    let _restarted = net.spawn_replica(2);
    net.at(&[2, 0]).submit_no_wait("4").await.unwrap();
    net.await_answer(0, "", "7").await;
    assert!(counters[1].state().sum <= 1);

    counters[1].state().hangs = false;
    let _afresh = Counter::start(&net.socket(2), State::default());
    for node in 0..3 {
        net.await_answer(node, "", "7").await;
    }
    assert_eq!(net.at(&[2]).execute("4").await.unwrap().1, Ok("7".into()));
}

#[tokio::test]
async fn another_app_hash_is_reported_whether_at_the_handshake_or_later() {
    let net = Net::planned_for_abci(&[]);
    let mut counters = net.start_counters();
    net.up().await.unwrap();
    net.at(&[0]).execute("1").await.unwrap().1.unwrap();
    counters[3].state().bias = 1;
    net.await_problem(3, "has diverged from the others").await;

    net.await_answer(2, "", "1").await;
    let state = counters.remove(2).state().clone();
    for (sum, height, words) in
        [(9, state.height, "is not the one that it gave then"), (1, 99_999, "has given it only")]
    {
        let mut foreign = state.clone();
        (foreign.sum, foreign.height) = (sum, height);
        let _counter = Counter::start(&net.socket(2), foreign);
        net.await_problem(2, words).await;
    }
}

#[tokio::test]
async fn a_block_under_way_is_committed_though_the_connection_for_queries_breaks() {
    let net = Net::planned_for_abci(&[]);
    let counters = net.start_counters();
    net.up().await.unwrap();
    counters[0].state().hangs = true;
    net.at(&[1]).submit("3").await.unwrap();
    eventually("a block is under way", async || counters[0].state().has_hung).await;
    let hang_up = QueryRequest { query: "hang up".into(), path: String::new() };
    net.rpc(0).await.query(hang_up).await.unwrap_err();

    counters[0].state().hangs = false;
    net.await_answer(0, "", "3").await;
    let state = counters[0].state().clone();
    assert_eq!((state.handshakes, state.finalized_again), (2, 0));
}

#[tokio::test]
async fn a_local_cluster_needs_an_address_for_each_replica() {
    let folder = tempfile::tempdir().unwrap();
    for (address, words) in
        [("abci://127.0.0.1:26658", "{node}"), ("127.0.0.1:2665{node}", "must be like abci://")]
    {
        let mut up = command([
            "cluster",
            "up",
            "--base-port",
            "0",
            "--set",
            &format!("application={address}"),
        ]);
        run(up.arg("--dir").arg(folder.path())).await.fails(1, words);
    }
}
