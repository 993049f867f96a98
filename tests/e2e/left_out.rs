//! Validators and clients that still have the genesis file from before a recovery.

use std::fs;

use futures::StreamExt;
use serde_json::Value;
use suprabft_client::{Client, Error, Genesis, Receipt};
use suprabft_node::internal::Peer;

use crate::support::{LIMIT, Net, bounded, fresh, shell};

/// Node 0 has recovered the chain by itself. The other three are a quorum under `old.toml`, and have
/// gone on with the old chain. Returns the last receipt that both have, and one of the old alone.
async fn diverged() -> (Net, Receipt, Receipt) {
    let mut net = Net::of(4).await;
    fs::copy(net.genesis_path(), net.dir.join("old.toml")).unwrap();
    let common = net.commit(0).await;
    net.stop(0);
    net.commit(1).await;
    net.at(&[1]).kv().put("stray", "value").await.unwrap();
    let stray = net.commit(1).await;
    let said = net.recover("--keep 0 --discard").await;
    assert!(said.contains("Of node 1, the recovery gives up"), "{said}");
    net.start_all(&[1, 2, 3]).await.unwrap();
    (net, common, stray)
}

fn with_old_file(net: &Net, nodes: &[usize]) -> Client {
    let endpoints = nodes.iter().map(|node| net.member(*node).unwrap().endpoint());
    let genesis = Genesis::read(net.dir.join("old.toml")).unwrap();
    Client::builder(endpoints).genesis(genesis).timeout(LIMIT).build().unwrap()
}

/// Makes each of two replicas the other's only peer.
fn link(net: &Net, one: usize, other: usize) {
    for (node, peer) in [(one, other), (other, one)] {
        let member = net.member(peer).unwrap();
        let address = Some(member.peer_address().to_string());
        net.configure(node, |config| config.peers = vec![Peer { key: member.key, address }]);
    }
}

fn flags(net: &Net, genesis: &str, nodes: &[usize]) -> String {
    let endpoint = |node: &usize| format!(" --endpoint {}", net.member(*node).unwrap().endpoint());
    format!("--genesis {genesis}{}", String::from_iter(nodes.iter().map(endpoint)))
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_quorum_that_was_left_out_neither_disturbs_the_new_chain_nor_passes_for_it() {
    let (net, common, stray) = diverged().await;
    with_old_file(&net, &[1]).submit(fresh(32)).await.unwrap();
    let mut receipts = vec![common];
    while receipts[receipts.len() - 1].height <= stray.height {
        receipts.push(net.at(&[1, 2, 0]).submit(fresh(32)).await.unwrap());
    }
    let chain = net.assert_holds(&[0], &receipts).await;
    assert_ne!(chain[stray.height as usize].digest, stray.block);
    let status = net.at(&[0]).status().await.unwrap();
    assert!(status.problem.is_none() && status.accused.is_empty(), "{status:?}");

    for call in ["submit x", "block latest", "kv get stray", &format!("tx {}", stray.id)] {
        let ran = net.cli(&format!("{call} {}", flags(&net, "genesis.toml", &[1, 2, 3]))).await;
        ran.fails(1, "has not adopted the recovery");
    }
    let proof =
        net.cli(&format!("proof {} {}", stray.id, flags(&net, "old.toml", &[1]))).await.ok();
    net.cli_with_input("verify -", proof.into()).await.fails(1, "was given up");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_client_with_the_old_file_is_told_of_the_restart_and_never_follows() {
    let (net, common, _) = diverged().await;
    let after = net.commit(0).await;
    for call in ["submit x", "block latest", "watch", &format!("tx {}", after.id), "kv put a b"] {
        let ran = net.cli(&format!("{call} {}", flags(&net, "old.toml", &[0]))).await;
        ran.fails(1, "the chain was restarted").fails_as("restarted");
    }
    let first = bounded(Box::pin(with_old_file(&net, &[0]).subscribe(common.height)).next()).await;
    assert!(matches!(first, Some(Err(Error::Restarted(_)))));

    // One replica's word cannot stop a client, since it might lie. But it is passed on.
    for nodes in [[0, 1], [1, 0]] {
        let ran = net.cli(&format!("submit y {}", flags(&net, "old.toml", &nodes))).await;
        assert!(ran.err.contains("the chain was restarted"), "{nodes:?}: {}", ran.err);
        ran.ok();
    }
    let absent = net.cli(&format!("block 999999 {}", flags(&net, "old.toml", &[0, 1]))).await;
    absent.fails(1, "the chain was restarted").fails_as("not_found");
    let proof = net.cli(&format!("proof {}", after.id)).await.ok();
    let verdict = net.cli_with_input("verify - --genesis old.toml", proof.into()).await;
    verdict.fails_as("invalid_proof");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_that_adopts_late_lists_what_it_gives_up_and_keeps_it_aside() {
    let (net, common, stray) = diverged().await;
    net.stop(1);
    let adopt = "recover --home node-1 --adopt genesis.toml";
    let refused = net.cli(adopt).await.fails(1, &stray.block.to_string()).fails(1, "--discard");
    let listed = refused.out.parse::<Value>().unwrap()["given_up"].take();
    refused.fails_as("refused");
    let before = net.cli("check --home node-1").await.json();
    assert!(before["height"].as_u64().unwrap() >= stray.height);

    let adopted = net.cli(&format!("{adopt} --discard")).await.json();
    assert_eq!(adopted["given_up"], listed);
    let aside =
        net.cli(&format!("backup --verify {}", adopted["set_aside"].as_str().unwrap())).await;
    assert_eq!(aside.json()["height"], before["height"]);

    link(&net, 0, 1);
    net.start(1).await.unwrap();
    let after = net.commit(1).await;
    net.assert_holds(&[0, 1], &[common, after]).await;
    assert_eq!(net.at(&[1, 0]).kv().get("stray").await.unwrap(), None);
    net.cli("kv get stray --local --node 1").await.fails_as("not_found");
    assert_eq!(net.cli(&format!("tx {} --node 1", stray.id)).await.json()["status"], "unknown");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_chain_that_is_copied_in_by_hand_brings_back_no_state_that_was_given_up() {
    let (net, _, stray) = diverged().await;
    while net.commit(0).await.height < stray.height + 20 {}
    net.down();
    shell(&net.dir, "rm -r node-1/data/chain && cp -R node-0/data/chain node-1/data").await;
    net.cli("recover --home node-1 --adopt genesis.toml").await.ok();
    net.start(1).await.unwrap();
    assert_eq!(net.cli(&format!("tx {} --node 1", stray.id)).await.json()["status"], "unknown");
    net.cli("kv get stray --local --node 1").await.fails_as("not_found");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_of_a_rival_recovery_can_cross_over() {
    let (net, common, _) = diverged().await;
    net.stop(1);
    net.cli(&format!("recover --home node-1 --out rival.toml --validator b={}", net.key(1)))
        .await
        .ok();
    net.cli("recover --home node-1 --adopt rival.toml").await.ok();
    net.start(1).await.unwrap();
    let rival = flags(&net, "rival.toml", &[1]);
    let receipt = net.cli(&format!("submit rival {rival}")).await.json();
    net.cli("submit x --node 1").await.fails(1, "has not adopted the recovery");
    net.commit(0).await;

    net.stop(0);
    net.cli("recover --home node-0 --adopt rival.toml").await.fails(1, "--discard");
    net.cli("recover --home node-0 --adopt rival.toml --discard").await.ok();
    link(&net, 0, 1);
    net.start(0).await.unwrap();
    fs::copy(net.dir.join("rival.toml"), net.genesis_path()).unwrap();
    let chain = net.assert_holds(&[0, 1], &[common, net.commit(0).await]).await;
    let height = receipt["height"].as_u64().unwrap();
    assert_eq!(chain[height as usize].digest.to_string(), receipt["block"]);
}
