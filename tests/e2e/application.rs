//! The key-value store, and an application of the user's own.

use bytes::Bytes;
use futures::future::join_all;
use serde_json::json;
use suprabft_client::{Error, kv::Swap};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_kv::Command;
use suprabft_testbed::Plan;

use crate::support::{Net, eventually, example};

#[apply(also_on_pactus)]
#[tokio::test]
async fn every_key_value_command_gives_a_clear_answer() {
    let net = Net::of(4).await;
    assert!(
        net.cli("kv get k")
            .await
            .fails(1, "the key k has no value")
            .out
            .contains(r#""value":null"#)
    );
    net.cli("kv put k one --node 0").await.ok();
    assert_eq!(net.cli("kv get k --node 3").await.json()["value"], hex::encode("one"));
    net.cli("kv cas k two three").await.fails(1, "has the value one");
    net.cli("kv create k two").await.fails(1, "has the value one");
    net.cli("kv cas k one two").await.ok();
    // The same command again is a new operation.
    net.cli("kv put k one").await.ok();
    assert_eq!(net.cli("kv delete k").await.json()["text"], "one");
    net.cli("kv cas k one two").await.fails(1, "has no value");
    net.cli(&format!("kv put k {}", "x".repeat(65_537))).await.fails(1, "at most 65536 bytes");
    net.cli("kv put --hex ff00 80fe").await.ok();
    let read = net.cli("kv get --hex ff00").await.json();
    assert_eq!(json!([read["value"], read["text"]]), json!(["80fe", null]));
    eventually("it is read locally", async || {
        net.cli("kv get --local --hex ff00 --node 2").await.code == Some(0)
    })
    .await;
    let alone = format!("kv get k --genesis genesis.toml --endpoint {}", net.endpoints()[0]);
    net.cli(&alone).await.fails(1, "the key k has no value");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_retry_is_not_a_new_operation_and_a_malformed_command_is_refused() {
    let net = Net::of(4).await;
    let (client, put) = (net.at(&[0]), Command::Put("k".into(), "first".into()).to_transaction());
    let first = client.execute(put.clone()).await.unwrap();
    client.kv().put("k", "second").await.unwrap();
    assert_eq!(net.at(&[1]).execute(put.clone()).await.unwrap(), first);
    assert_eq!(client.kv().get("k").await.unwrap().unwrap(), "second");
    assert!(
        matches!(client.submit(put.slice(..30)).await, Err(Error::Refused(why)) if why.contains("no key-value command"))
    );
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_counter_stays_exact_through_contention_and_crashes() {
    let net = Net::of(4).await;
    let count = async |node: usize| {
        let (kv, mut seen, mut added) = (net.at(&[node, 3]).kv(), None::<Bytes>, 0);
        while added < 10 {
            let next = Bytes::from(vec![seen.as_ref().map_or(1, |value| value[0] + 1)]);
            match kv.compare_and_swap("n", seen, next.clone()).await.unwrap() {
                Swap::Done => (seen, added) = (Some(next), added + 1),
                Swap::Found(value) => seen = value,
            }
        }
    };
    for _ in 0..3 {
        join_all([0, 1, 2].map(count)).await;
        net.kill_all(&[0, 1, 2, 3]).unwrap();
        net.up().await.unwrap();
    }
    assert_eq!(net.at(&[0]).kv().get("n").await.unwrap().unwrap(), vec![90]);
    assert!(!net.log_of(0).contains("application"));
}

pub fn transfer(from: &SecretKey, to: &SecretKey, amount: u64, sequence: u64) -> Vec<u8> {
    let body =
        [&from.public().0[..], &to.public().0, &amount.to_be_bytes(), &sequence.to_be_bytes()]
            .concat();
    [&body[..], &from.sign(&[b"ledger/transfer", &body[..]].concat()).0].concat()
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_ledger_example_runs_and_a_replica_with_another_application_says_where_it_diverged() {
    let mut net = Net::planned(&Plan::on_free_ports(4));
    net.start(3).await.unwrap();
    net.0.cluster.replica_program = Some(example("ledger"));
    net.up().await.unwrap();
    let (client, [alice, bob]) = (net.at(&[0]), [(); 2].map(|()| SecretKey::generate()));

    let (first, outcome) = client.execute(transfer(&alice, &bob, 30, 0)).await.unwrap();
    assert_eq!(outcome.unwrap(), "70");
    assert!(
        client
            .execute(transfer(&alice, &bob, 71, 1))
            .await
            .unwrap()
            .1
            .unwrap_err()
            .contains("too few")
    );
    let mut forged = transfer(&alice, &bob, 1, 1);
    forged[71] = 50;
    assert_eq!(client.submit(forged).await, Err(Error::Refused("the signature is wrong".into())));
    assert!(net.metric(0, "suprabft_speculated_blocks_total").await > 0.0);

    net.kill(0).unwrap();
    net.start(0).await.unwrap();
    net.await_node(0, "replay", |status| status.executed_height == status.height).await.unwrap();
    assert_eq!(client.query(bob.public().0.to_vec()).await.unwrap().unwrap(), "130");
    let alarm = format!("has diverged from the others at height {}", first.height);
    eventually("node 3 says so", async || net.log_of(3).contains(&alarm)).await;
    let warning =
        format!("the application of node-3 differs from ours from height {}", first.height);
    net.await_node(1, "warn", |status| {
        status.warnings.contains(&warning) && status.problem.is_none()
    })
    .await
    .unwrap();

    net.0.cluster.remove(3, async |_, _| Ok(())).await.unwrap();
    net.await_status(1, "it forgets the leaver", |status| {
        !status.warnings.iter().any(|warning| warning.contains("application"))
    })
    .await;
}
