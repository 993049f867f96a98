//! Chains with a replay window.

use std::time::{Duration, SystemTime};

use futures::StreamExt;
use suprabft_chain::Parameters;
use suprabft_client::{TransactionStatus, TxId, Wait};
use suprabft_proto::{Sending, SubmitRequest};
use suprabft_testbed::{Plan, chaos::read_retained};
use tonic::Code;

use crate::support::{Net, command, eventually, fresh, receipt, run};

const ALL: [usize; 4] = [0, 1, 2, 3];

fn planned(window_seconds: u64) -> Net {
    let replay_window = Some(Duration::from_secs(window_seconds));
    Net::planned(&Plan {
        parameters: Parameters { replay_window, ..Parameters::default() },
        settings: vec![("idle_interval".into(), "200ms".into())],
        ..Plan::on_free_ports(4)
    })
}

async fn started(window_seconds: u64) -> Net {
    let net = planned(window_seconds);
    net.up().await.unwrap();
    net
}

async fn await_status_of(net: &Net, node: usize, id: TxId, expected: TransactionStatus) {
    let what = format!("node {node} says {expected:?}");
    eventually(&what, async || net.at(&[node]).transaction(id).await.unwrap() == expected).await;
}

/// How often each replica has delivered it, by what a verifying client reads.
async fn assert_deliveries(net: &Net, id: TxId, expected: usize) {
    let top = net.commit(0).await.height;
    for node in ALL {
        let chain = net.chain(node, top).await;
        let transactions = chain.iter().flat_map(|block| &block.transactions);
        assert_eq!(transactions.filter(|it| it.id == id).count(), expected, "at node {node}");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_window_is_set_by_an_epoch_change_and_an_id_is_new_again_after_it() {
    let net = Net::with(4, &[("idle_interval", "200ms")]).await;
    let first = net.at(&[0]).submit("hello").await.unwrap();
    let drafted = net.sign_change("window.toml", "--replay-window 8s").await;
    assert_eq!(drafted["changes"][0], "set replay_window from none to 8s");
    net.cli("committee submit window.toml").await.ok();
    assert_eq!(net.cli("committee show").await.json()["parameters"]["replay_window"], "8s");
    assert_eq!(net.at(&[1]).submit("hello").await.unwrap(), first);

    await_status_of(&net, 2, first.id, TransactionStatus::Unknown).await;
    assert!(net.cli(&format!("tx {} --node 2", first.id)).await.err.contains("replay window"));
    net.cli(&format!("proof {} --node 2", first.id)).await.fails_as("pruned");
    let second = net.at(&[2]).submit("hello").await.unwrap();
    assert!(second.height > first.height);
    assert_deliveries(&net, first.id, 2).await;

    net.sign_change("none.toml", "--replay-window none").await;
    net.cli("committee submit none.toml").await.ok();
    net.commit(0).await;
    net.down();
    net.cli("check --home node-0").await.ok();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn what_cannot_commit_in_half_the_window_is_reported_expired_and_never_delivered() {
    let net = started(6).await;
    net.cli("cluster partition 0").await.ok();
    let id = TxId::of(b"late");
    net.at(&[0]).submit_no_wait("late").await.unwrap();
    net.cli("submit later --node 0 --timeout 5s").await.fails_as("unknown_outcome");
    await_status_of(&net, 0, id, TransactionStatus::Expired).await;
    assert_eq!(net.cli(&format!("tx {id}")).await.json()["status"], "expired");

    net.heal().await.unwrap();
    eventually("its batches commit", async || net.metric(0, "suprabft_pool_bytes").await == 0.0)
        .await;
    assert_deliveries(&net, id, 0).await;
    net.at(&[0]).submit("late").await.unwrap();
    assert_deliveries(&net, id, 1).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_retry_elsewhere_is_delivered_once_however_long_the_first_replica_was_cut_off_or_paused()
{
    let net = started(12).await;
    let client = net.client_of(&[0, 1]).unwrap().timeout(Duration::from_secs(3)).build().unwrap();
    client.submit(fresh(16)).await.unwrap();
    net.pause(0).unwrap();
    let paused = client.submit("sent to a paused replica").await.unwrap();
    await_status_of(&net, 1, paused.id, TransactionStatus::Unknown).await;
    net.resume(0).unwrap();
    net.commit(0).await;

    net.cli("cluster partition 0").await.ok();
    let client = net.client_of(&[0, 1]).unwrap().timeout(Duration::from_secs(3)).build().unwrap();
    let cut_off = client.submit("sent to a replica that is cut off").await.unwrap();
    await_status_of(&net, 1, cut_off.id, TransactionStatus::Unknown).await;
    net.heal().await.unwrap();
    net.commit(0).await;
    assert_deliveries(&net, paused.id, 1).await;
    assert_deliveries(&net, cut_off.id, 1).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_retry_that_comes_too_late_gets_its_receipt_while_there_is_one_and_is_never_taken() {
    let net = started(6).await;
    let first_sent = SystemTime::UNIX_EPOCH.elapsed().unwrap() - Duration::from_secs(2);
    let sending = Some(Sending { first_sent: first_sent.as_micros() as u64, is_retry: true });
    let retry = SubmitRequest {
        data: "once".into(),
        no_wait: false,
        prove: false,
        sending,
        outcome: false,
    };
    let first = net.at(&[0]).submit("once").await.unwrap();
    let mut rpc = net.rpc(0).await;
    let answer = rpc.submit(retry.clone()).await.unwrap().into_inner();
    assert_eq!(answer.receipt.unwrap().height, first.height);

    await_status_of(&net, 0, first.id, TransactionStatus::Unknown).await;
    let refusal = rpc.submit(retry).await.unwrap_err();
    assert!(refusal.code() == Code::DeadlineExceeded && refusal.message().contains("expired"));
    assert_deliveries(&net, first.id, 1).await;
}

/// Returns a height above both blocks.
async fn order_one_transaction_twice(net: &Net) -> u64 {
    net.cli("cluster partition 0,1/2/3").await.ok();
    for node in [0, 2] {
        net.at(&[node]).submit_no_wait("twice").await.unwrap();
    }
    net.cli("cluster partition 0,1,3/2").await.ok();
    net.at(&[0]).submit("twice").await.unwrap();
    net.heal().await.unwrap();
    let top = net.commit(2).await.height;
    assert_deliveries(net, TxId::of(b"twice"), 1).await;
    top
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn chaos_reads_a_repeat_that_only_one_replica_retains() {
    let net = started(60).await;
    let top = order_one_transaction_twice(&net).await;
    let whole = read_retained(&net, 0, 1..top + 1).await.unwrap();
    for node in [1, 2, 3] {
        net.set(node, "retain", "1s").unwrap();
    }
    net.await_pruned(&[1, 2, 3], top).await;
    assert_eq!(whole.len() as u64, top);
    assert_eq!(read_retained(&net, 0, 1..top + 1).await.unwrap(), whole);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_replica_alone_proves_that_a_transaction_in_a_block_is_a_repeat() {
    let net = started(60).await;
    let top = order_one_transaction_twice(&net).await;
    let alone = net.client_of(&[0]).unwrap().witnesses([""; 0]).build().unwrap();
    let blocks: Vec<_> = alone.subscribe(1).take(top as usize).map(Result::unwrap).collect().await;
    assert!(blocks.iter().all(|block| block.verified));
    let delivered = blocks.iter().flat_map(|block| &block.transactions);
    assert_eq!(delivered.filter(|it| it.data == "twice").count(), 1);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn clients_go_on_while_the_replicas_clocks_are_a_year_ahead_and_after_they_are_set_back() {
    let net = planned(8);
    let _replicas = net.run_with_clocks().await;
    let client = net.at(&ALL);
    for seconds_ahead in [0, 365 * 24 * 3600, 0] {
        for node in ALL {
            net.set_clock(node, seconds_ahead);
        }
        client.submit(fresh(16)).await.unwrap();
        let input = futures::stream::iter(0..3000).map(|_| fresh(200));
        let answers = net.at(&[1]).submit_stream(input, Wait::Committed);
        assert_eq!(answers.map(|answer| receipt(answer.unwrap().verdict)).count().await, 3000);
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_genesis_file_takes_a_window_within_its_range() {
    let net = Net::planned(&Plan::on_free_ports(1));
    let genesis = async |file: &str, flags: &[&str]| {
        let validator = format!("a={}", net.key(0));
        let mut line = command(["genesis", "--chain-id", "c", "--validator", &validator]);
        run(line.args(["--out", file]).args(flags).current_dir(&net.dir)).await
    };
    let plain = genesis("plain.toml", &[]).await.ok();
    assert_ne!(genesis("window.toml", &["--replay-window", "1h"]).await.ok(), plain);
    let text = |file| std::fs::read_to_string(net.dir.join(file)).unwrap();
    assert!(text("window.toml").contains("replay_window = \"1h\""));
    assert!(!text("plain.toml").contains("replay_window"));
    for window in ["0s", "999ms", "1s 1us", "11years"] {
        genesis("bad.toml", &["--replay-window", window]).await.fails(1, "replay_window must be");
    }
}
