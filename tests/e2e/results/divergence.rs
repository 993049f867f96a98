//! Replicas whose stores differ, and the runbooks that repair them.

use std::time::Duration;

use bytes::Bytes;
use suprabft_client::{Error, TxId};
use suprabft_kv::{Command, answer, store::KvStore};
use suprabft_node::Application;

use crate::{
    json::http::call_port,
    support::{Net, manual::blocks, run},
};

/// A cluster in which the key `k` is "true", but is "evil" in the stores of `nodes`.
async fn with_wrong_state(nodes: &[usize]) -> Net {
    let net = Net::of(4).await;
    net.at(&[0]).kv().put("k", "true").await.unwrap();
    for node in 0..4 {
        net.await_value(node, "k", "true").await;
        std::os::unix::fs::symlink(net.home(node).0, net.operator_folder(node).join("home"))
            .unwrap();
    }
    let genesis = suprabft_files::read_genesis(&net.genesis_path()).unwrap().digest();
    for node in nodes {
        net.stop(*node);
        let store = KvStore::open(&net.home(*node).data().join("kv"), genesis).unwrap();
        let falsify = |item: Bytes| match item.strip_suffix(b"true") {
            Some(rest) => Bytes::from([rest, b"evil"].concat()),
            None => item,
        };
        let items = Vec::from_iter(store.snapshot().unwrap().map(|item| item.map(falsify)));
        store.restore(store.applied_height(), Box::new(items.into_iter())).unwrap();
        drop(store);
        net.start(*node).await.unwrap();
        net.await_value(*node, "k", "evil").await;
    }
    net
}

async fn http_code(net: &Net, node: usize, path: &str) -> u16 {
    call_port(net.member(node).unwrap().port, &format!("GET {path}"), "").await.code
}

async fn repair(net: &Net, node: usize) {
    let [remove] = blocks("docs/operations.md", "One replica has diverged").try_into().unwrap();
    net.stop(node);
    run(&mut net.as_operator(node, &remove)).await.ok();
    net.start(node).await.unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_diverged_replica_answers_nothing_even_after_a_restart_until_the_runbook_repairs_it() {
    let net = with_wrong_state(&[3]).await;
    let get = Command::Get("k".into()).to_transaction();
    let (receipt, outcome) = net.at(&[3, 0]).execute(get).await.unwrap();
    assert_eq!(answer(outcome).unwrap().results[0].entries[0].value, "true");

    let alarm = format!("has diverged from the others at height {}", receipt.height);
    net.await_problem(3, &alarm).await;
    let outcome_path = format!("/v1/transactions/{}/outcome", receipt.id);
    let paths = [&outcome_path, "/v1/kv/k", "/v1/kv/k?local=true", "/v1/changes", "/v1/blocks/1"];
    for path in paths {
        assert_eq!(http_code(&net, 3, path).await, 503, "{path}");
    }
    // It still votes, and so blocks commit. But it signs no result, and so none is shown.
    net.kill(0).unwrap();
    net.at(&[1]).submit_no_wait("unsigned").await.unwrap();
    net.await_problem(1, "none is signed by node-0, node-3").await;
    let status = net.ask(1).await.unwrap();
    assert!(status.certified_height < status.executed_height);
    let unsigned = format!("/v1/transactions/{}", TxId::of(b"unsigned"));
    assert_eq!(http_code(&net, 1, &unsigned).await, 503);

    net.kill_all(&[1, 2, 3]).unwrap();
    net.start(3).await.unwrap();
    net.await_problem(3, "has diverged").await;
    assert_eq!(http_code(&net, 3, "/v1/kv/k?local=true").await, 503);

    repair(&net, 3).await;
    for node in [1, 2] {
        net.start(node).await.unwrap();
    }
    assert_eq!(net.at(&[3]).kv().get("k").await.unwrap().unwrap(), "true");
    assert_eq!(http_code(&net, 3, &outcome_path).await, 200);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_even_split_shows_no_outcome_and_names_the_groups_until_the_runbook_repairs_it() {
    let net = with_wrong_state(&[2, 3]).await;
    let get = Command::Get("k".into()).to_transaction();
    let id = TxId::of(&get);
    let hasty = net.client().unwrap().timeout(Duration::from_secs(2)).build().unwrap();
    let error = hasty.execute(get.clone()).await.unwrap_err();
    assert!(matches!(error, Error::TimedOut { id: Some(named), .. } if named == id), "{error}");
    for node in 0..4 {
        net.await_problem(node, "node-0, node-1 against node-2, node-3").await;
        assert_eq!(http_code(&net, node, &format!("/v1/transactions/{id}/outcome")).await, 503);
    }

    let [look] = blocks("docs/operations.md", "The validators are split").try_into().unwrap();
    let shown = run(&mut net.as_operator(0, &look)).await.out;
    let first = net.ask(0).await.unwrap().certified_height + 1;
    assert!(shown.contains(&format!("have diverged at height {first}: node-0")), "{shown}");
    // One is enough for a quorum, and the other then learns that it is wrong.
    repair(&net, 2).await;
    let (receipt, outcome) = net.at(&[2]).execute(get).await.unwrap();
    assert_eq!(receipt.height, first);
    assert_eq!(answer(outcome).unwrap().results[0].entries[0].value, "true");
    net.await_problem(3, "has diverged from the others").await;
    repair(&net, 3).await;
    net.await_value(3, "k", "true").await;
}
