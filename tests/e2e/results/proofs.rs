//! A client with one endpoint and the genesis file.

use std::{fs, pin::pin};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use suprabft_client::{
    Client, Filter, Genesis, Wait,
    kv::{Operation, Txn},
};
use suprabft_kv::{Command, Request};

use crate::support::{Net, PRUNING, bounded, receipt};

fn alone_at(net: &Net, node: usize) -> Client {
    let genesis = Genesis::read(net.genesis_path()).unwrap();
    let builder = Client::builder([net.member(node).unwrap().endpoint()]).genesis(genesis);
    builder.timeout(crate::support::LIMIT).on_lie(|lie| panic!("{lie}")).build().unwrap()
}

/// What `verify` says of the proof that `node` gives, and that proof's size.
async fn verified(net: &Net, node: usize, id: &Value) -> (Value, usize) {
    let endpoint = net.member(node).unwrap().endpoint();
    let line =
        format!("proof {} --genesis genesis.toml --endpoint {endpoint}", id.as_str().unwrap());
    let proof = net.cli(&line).await.ok();
    fs::write(net.dir.join("saved.proof"), &proof).unwrap();
    (net.cli("verify saved.proof").await.json(), proof.len())
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_endpoint_is_enough_and_the_proof_of_a_lost_swap_shows_that_it_did_nothing() {
    let net = Net::of(4).await;
    let alone = format!("--genesis genesis.toml --endpoint {}", net.endpoints()[2]);
    let put = net.cli(&format!("kv put owner alice {alone}")).await.json();
    assert_eq!(put["verified"], true);
    let (proven, bytes) = verified(&net, 2, &put["id"]).await;
    assert_eq!(
        json!([proven["ok"], proven["index"], proven["height"]]),
        json!([true, 0, put["height"]])
    );
    assert_eq!(proven["request"]["then"][0]["put"]["value"], "alice");
    assert!(bytes < 4000, "{bytes}");

    let lost = net.cli(&format!("kv cas owner bob carol {alone}")).await.fails(1, "compare failed");
    let lost: Value = lost.out.parse().unwrap();
    let (proven, _) = verified(&net, 0, &lost["id"]).await;
    assert_eq!(json!([proven["valid"], proven["ok"]]), json!([true, false]));
    assert_eq!(proven["outcome"]["text"], "alice");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_repeat_is_marked_and_has_the_first_receipt() {
    let net = Net::of(4).await;
    let lines = net.cli_with_input("submit --lines -", b"a\nb\na\n".to_vec()).await.json_lines();
    assert_eq!(
        json!(Vec::from_iter(lines.iter().map(|it| &it["repeat"]))),
        json!([false, false, true])
    );
    assert_eq!(
        (&lines[2]["height"], &lines[2]["index"]),
        (&lines[0]["height"], &lines[0]["index"])
    );
    assert_eq!(net.cli("submit b").await.json()["repeat"], true);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn outcomes_and_changes_that_outgrow_one_answer_are_proved_in_parts() {
    const KEYS: u8 = 120;
    let net = Net::of(4).await;
    let client = alone_at(&net, 1);
    let value = |key: u8| Bytes::from(vec![key; 60_000]);
    let key = |key: u8| {
        Bytes::from(format!("{}/{:03}", ["a", "b", "c"][usize::from(key % 3)], KEYS - key))
    };
    // Ten to a transaction, so that a block changes megabytes under one prefix.
    let put = |txn: Txn, at| txn.then(Operation::put(key(at), value(at)));
    let puts = (0..KEYS / 10)
        .map(|n| Request::Txn((10 * n..10 * n + 10).fold(Txn::new(), put)).to_transaction());
    let gets = (0..KEYS).map(|at| Command::Get(key(at)).to_transaction());
    let send = async |all: Vec<Bytes>| -> Vec<_> {
        let answers = client.submit_stream(futures::stream::iter(all), Wait::Committed);
        bounded(answers.map(|answer| receipt(answer.unwrap().verdict)).collect()).await
    };
    let last = send(puts.collect()).await.iter().map(|it| it.height).max().unwrap();
    let mut receipts = send(gets.collect()).await;
    receipts.reverse();
    for (at, outcome) in (0..KEYS).rev().zip(client.outcomes(&receipts).await.unwrap()) {
        assert_eq!(suprabft_kv::answer(outcome).unwrap().results[0].entries[0].value, value(at));
    }

    for (prefix, count) in [("", KEYS), ("b/", KEYS / 3), ("bb", 0)] {
        let pages = client.kv().watch(prefix.into(), 1).take(last as usize);
        let pages: Vec<_> = bounded(pages.try_collect()).await.unwrap();
        assert!(pages.iter().all(|page| page.verified));
        let changes = Vec::from_iter(pages.into_iter().flat_map(|page| page.changes));
        assert_eq!(changes.len(), usize::from(count));
        assert!(changes.is_sorted_by_key(|change| change.revision));
        assert!(changes.iter().all(|it| it.key == key(it.value.as_ref().unwrap()[0])));
    }
    let mut blocks =
        pin!(client.subscribe_to(receipts[0].height, Filter::KeyPrefix(key(KEYS - 1))));
    let block = bounded(blocks.try_next()).await.unwrap().unwrap();
    assert!(block.verified && block.transactions.iter().any(|it| it.id == receipts[0].id));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn results_are_proved_after_a_kill_without_a_quorum_and_after_a_change_and_a_recovery() {
    let mut net = Net::of(4).await;
    let mut puts = vec![net.cli("kv put k first --node 0").await.json()];
    net.kill_all(&[0, 1, 2, 3]).unwrap();
    net.start(0).await.unwrap();
    assert_eq!(verified(&net, 0, &puts[0]["id"]).await.0["ok"], true);

    net.up().await.unwrap();
    net.0.cluster.remove(3, async |_, _| Ok(())).await.unwrap();
    puts.push(net.cli("kv put k second").await.json());
    net.cli("cluster down").await.ok();
    net.recover("--keep 0,1,2").await;
    net.up().await.unwrap();
    puts.push(net.cli("kv put k third").await.json());
    // It has no certificates left but those that it gets from now on.
    net.kill(1).unwrap();
    fs::remove_dir_all(net.home(1).data().join("results")).unwrap();
    net.start(1).await.unwrap();
    net.commit(1).await;
    for (epoch, put) in puts.iter().enumerate() {
        let (proven, _) = verified(&net, 1, &put["id"]).await;
        assert_eq!(
            json!([proven["epoch"], proven["outcome"]["text"]]),
            json!([epoch, put["text"]])
        );
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_joined_from_a_snapshot_signs_and_proves_the_same_results() {
    let net = Net::with(4, PRUNING).await;
    net.kill(3).unwrap();
    net.put_and_prune(&[0, 1, 2], "k", "before").await;
    net.start(3).await.unwrap();
    net.await_value(3, "k", "before").await;
    net.await_node(3, "vote", |status| status.problem.is_none()).await.unwrap();
    // No result has a quorum without it.
    net.kill(0).unwrap();
    assert_eq!(alone_at(&net, 3).kv().get("k").await.unwrap().unwrap(), "before");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_application_that_does_not_speculate_gets_certified_results_too() {
    let net = Net::planned_with(4, &[]);
    let mut replicas = Vec::new();
    for node in 0..4 {
        replicas.push(net.run_faulty_application(node).await);
    }
    let (receipt, outcome) = alone_at(&net, 0).execute("echo").await.unwrap();
    assert!(receipt.verified && outcome.unwrap() == "echo");
    assert_eq!(net.metric(0, "suprabft_speculated_blocks_total").await, 0.0);
}
