//! Going on after the loss of a quorum.

use std::{fs, time::Duration};

use bytes::Bytes;
use futures::StreamExt;
use serde_json::json;
use suprabft_client::{Client, Error, Receipt, Wait};
use suprabft_testbed::Plan;

use crate::support::{LIMIT, Load, Net, bounded, eventually, fresh, receipt, shell};

const ONLY_RECOVER: &str = "only `suprabft recover` will help";

/// A transaction and a value from before a recovery.
struct Keepsake {
    data: Bytes,
    receipt: Receipt,
    proof: String,
}

impl Keepsake {
    async fn make(net: &Net) -> Self {
        let client = net.at(&[0]);
        let data = fresh(32);
        client.kv().put(data.clone(), "kept").await.unwrap();
        let receipt = client.submit(data.clone()).await.unwrap();
        Self { proof: net.cli(&format!("proof {} --node 0", receipt.id)).await.ok(), data, receipt }
    }

    async fn assert_kept(&self, net: &Net) {
        let nodes = net.indexes();
        let later = net.commit(nodes[0]).await;
        assert!(later.height > self.receipt.height);
        net.assert_holds(&nodes, &[self.receipt, later]).await;
        for node in nodes {
            let client = net.at(&[node]);
            assert_eq!(client.submit(self.data.clone()).await.unwrap(), self.receipt);
            assert_eq!(client.kv().get(self.data.clone()).await.unwrap().unwrap(), "kept");
        }
        let made_now = net.cli(&format!("proof {}", self.receipt.id)).await.ok();
        for proof in [self.proof.clone(), made_now] {
            assert_eq!(net.cli_with_input("verify -", proof.into()).await.json()["valid"], true);
        }
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_chain_goes_on_after_two_of_four_keys_are_lost_and_again_after_a_third() {
    let mut net = Net::of(4).await;
    let first = Keepsake::make(&net).await;
    net.sign_change("change.toml", "--set max_transaction_bytes=1000").await;
    net.cli("committee submit change.toml").await.ok();
    let second = Keepsake::make(&net).await;
    net.kill_all(&[2, 3]).unwrap();
    shell(&net.dir, "rm -r node-2 node-3/key").await;
    net.cli("cluster recover --keep 0,3").await.fails(1, "node 3 has lost its key");

    net.recover("").await;
    assert_eq!(net.indexes(), [0, 1]);
    first.assert_kept(&net).await;
    second.assert_kept(&net).await;
    net.cli(&format!("submit {}", "x".repeat(1001))).await.fails(1, "the limit is 1000");

    // A newcomer fetches the whole chain, across the recovery.
    net.cli("cluster add").await.ok();
    net.refresh();
    let third = Keepsake::make(&net).await;
    net.kill(1).unwrap();
    net.recover("--keep 0,4").await;
    for keepsake in [first, second, third] {
        keepsake.assert_kept(&net).await;
    }
    net.down();
    for node in [0, 4] {
        assert_eq!(net.cli(&format!("check --home node-{node}")).await.json()["epoch"], 4);
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn no_receipt_is_lost_when_half_the_disks_are_lost_under_load() {
    let mut net = Net::of(4).await;
    let keepsake = Keepsake::make(&net).await;
    // Its receipts come from a replica whose disk goes, which may be the first to have committed.
    let input = futures::stream::repeat_with(|| fresh(200));
    let mut answers = Box::pin(net.at(&[3]).submit_stream(input, Wait::Committed));
    let mut receipts = Vec::new();
    while receipts.len() < 5000 {
        receipts.push(receipt(answers.next().await.unwrap().unwrap().verdict));
    }
    net.kill_all(&[2, 3]).unwrap();
    drop(answers);
    shell(&net.dir, "rm -r node-2/data node-3/data").await;
    net.start_all(&[2, 3]).await.unwrap();
    net.await_problem(0, ONLY_RECOVER).await;

    net.recover("").await;
    keepsake.assert_kept(&net).await;
    net.assert_holds(&[0, 1, 2, 3], &receipts).await;
    net.kill(0).unwrap();
    net.commit(3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn replicas_restored_from_backups_of_different_ages_go_on_from_the_newest() {
    let mut net = Net::of(4).await;
    let mut keepsakes = Vec::new();
    for node in [2, 0, 3, 1] {
        keepsakes.push(Keepsake::make(&net).await);
        net.commit(node).await;
        net.cli(&format!("backup --home node-{node} --out backup-{node}")).await.ok();
    }
    let lost = Keepsake::make(&net).await;
    // A client that trusts the replicas follows the chain into what is about to be lost.
    let believer = Client::builder([net.endpoints().remove(0)]).timeout(2 * LIMIT);
    let mut followed = Box::pin(believer.build().unwrap().subscribe(lost.receipt.height));
    followed.next().await.unwrap().unwrap();
    net.down();
    for node in 0..4 {
        net.cli(&format!("restore --home node-{node} --from backup-{node}")).await.ok();
    }
    net.up().await.unwrap();
    for node in 0..4 {
        net.await_problem(node, ONLY_RECOVER).await;
    }
    net.cli("submit waiting --timeout 2s").await.fails(1, ONLY_RECOVER);

    net.recover("").await;
    for keepsake in &keepsakes {
        keepsake.assert_kept(&net).await;
    }
    net.cli_with_input("verify -", lost.proof.into()).await.fails(1, "was given up");
    assert_eq!(net.at(&[0]).kv().get(lost.data.clone()).await.unwrap(), None);
    assert_ne!(net.at(&[0]).submit(lost.data).await.unwrap().block, lost.receipt.block);
    let ending = bounded(followed.filter_map(async |block| block.err()).collect::<Vec<_>>()).await;
    assert!(matches!(ending[..], [Error::Restarted(_)]), "{ending:?}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_partition_is_never_said_to_need_a_recovery() {
    let net = Net::with(4, &[("round_timeout", "200ms")]).await;
    net.sign_change("change.toml", "--set max_transaction_bytes=1000").await;
    net.cli("committee submit change.toml").await.ok();
    net.cli("cluster partition 0,1/2,3").await.ok();
    // Even with one replica that rejoins, and one that has not heard the others since its start.
    net.kill_all(&[0, 3]).unwrap();
    fs::remove_dir_all(net.home(3).data()).unwrap();
    net.start_all(&[0, 3]).await.unwrap();
    for node in 0..4 {
        net.cli(&format!("submit {node} --no-wait --node {node}")).await.ok();
    }
    // A stall is declared after five timeouts.
    tokio::time::sleep(Duration::from_secs(3)).await;
    for node in 0..4 {
        let problem = net.at(&[node]).status().await.unwrap().problem.unwrap();
        assert!(problem.contains("no quorum") && !problem.contains("recover"), "{problem}");
    }
    net.cli("cluster heal").await.ok();
    net.commit(3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn no_recovery_is_advised_while_one_of_those_that_rejoin_is_only_behind() {
    let net = Net::planned_with(4, &[("round_timeout", "200ms")]);
    // Node 3 is heard, and hears nothing. The commit that it waits for may have taken place.
    for node in 0..3 {
        net.redirect(node, 3, net.member(3).unwrap().http_address());
    }
    net.write_file(3, "key.used", "corrupt");
    net.up().await.unwrap();
    net.commit(0).await;
    net.stop(2);
    net.write_file(2, "key.used", "corrupt");
    net.start(2).await.unwrap();
    tokio::time::sleep(Duration::from_secs(3)).await;
    let problem = net.at(&[0]).status().await.unwrap().problem.unwrap();
    assert!(problem.contains("node-2 is rejoining") && !problem.contains("recover"), "{problem}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_lacks_kept_blocks_says_whom_to_start_and_then_fetches_them() {
    let net = Net::of(4).await;
    net.stop(1);
    let load = Load::start(&net.at(&[0]));
    load.advances().await;
    let receipts = load.finish().await;
    net.down();
    let committee = format!("--validator a={} --validator b={}", net.key(0), net.key(1));
    net.cli(&format!("recover --home node-0 --out new.toml {committee}")).await.ok();
    for node in [0, 1] {
        net.cli(&format!("recover --home node-{node} --adopt new.toml")).await.ok();
    }
    fs::copy(net.dir.join("new.toml"), net.genesis_path()).unwrap();
    net.start(1).await.unwrap();
    net.await_problem(1, "start the replica that drafted the file").await;
    net.start(0).await.unwrap();
    net.commit(1).await;
    net.assert_holds(&[0, 1], &receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn each_step_refuses_what_is_wrong_and_changes_nothing() {
    let net = Net::of(1).await;
    let other = Net::of(1).await;
    let receipt = net.commit(0).await;
    let draft = format!("recover --home node-0 --validator a={} --out", net.key(0));
    net.cli("recover --home node-0").await.fails(1, "in use by another process");
    net.down();
    other.cli("cluster recover").await.ok();

    let shown = net.cli("recover --home node-0").await.json();
    assert!(shown["can_keep"]["height"].as_u64().unwrap() >= receipt.height, "{shown}");
    net.cli(&format!("{draft} genesis.toml")).await.fails(1, "already exists");
    net.cli("recover --home node-0 --out new.toml").await.fails_as("usage");
    let drafted = net.cli(&format!("{draft} new.toml")).await.json();
    assert_eq!(drafted["block"], shown["can_keep"]["block"]);
    assert_eq!(net.cli(&format!("{draft} new.toml")).await.json(), drafted);
    // A chain that is recovered twice from the same data is not the same chain.
    assert_ne!(net.cli(&format!("{draft} twin.toml")).await.json()["digest"], drafted["digest"]);
    let file = net.cli("genesis --show new.toml").await;
    assert!(file.err.contains(&format!("a={}:1", net.key(0))), "{}", file.err);
    assert_eq!(file.json()["digest"], drafted["digest"]);

    let text = fs::read_to_string(net.dir.join("new.toml")).unwrap();
    let height = format!("last_height = {}", drafted["height"]);
    let block = drafted["block"].as_str().unwrap();
    for (edited, words) in [
        (text.replace(&height, "last_height = 999999"), "is not the one proved"),
        (text.replace(block, &"ab".repeat(32)), "the proof of the blocks kept is not valid"),
        (text.replace("proof = \"", "proof = \"00"), "in the proof of a recovery"),
        (fs::read_to_string(net.genesis_path()).unwrap(), "is not that of a recovery"),
        (fs::read_to_string(other.genesis_path()).unwrap(), "is of another chain"),
    ] {
        fs::write(net.dir.join("bad.toml"), edited).unwrap();
        net.cli("recover --home node-0 --adopt bad.toml").await.fails(1, words).fails_as("setup");
    }
    assert_eq!(net.cli("recover --home node-0").await.json(), shown);

    // Copying the file into the home is not adopting it.
    shell(&net.dir, "cp new.toml node-0/genesis.toml && cp new.toml genesis.toml").await;
    net.cli("run --home node-0").await.fails(1, "recover --adopt");
    for _ in 0..2 {
        let adopted = net.cli("recover --home node-0 --adopt new.toml").await.json();
        assert_eq!(json!([adopted["digest"], adopted["given_up"]]), json!([drafted["digest"], []]));
    }
    net.up().await.unwrap();
    eventually("it is ready", async || net.probe(0, "/readyz").await.unwrap().0 == 200).await;
    net.assert_holds(&[0], &[receipt, net.commit(0).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_local_recovery_keeps_what_only_the_replicas_that_it_leaves_out_have() {
    for (flags, kept) in [("--keep 3", "b"), ("", "b"), ("--keep 3 --discard", "a")] {
        let mut net = Net::of(4).await;
        net.at(&[3]).kv().put("k", "a").await.unwrap();
        net.kill(3).unwrap();
        net.at(&[0]).kv().put("k", "b").await.unwrap();
        if flags.is_empty() {
            shell(&net.dir, "rm node-0/key node-1/key node-2/key").await;
        }
        net.recover(flags).await;
        assert_eq!(net.indexes(), [3]);
        assert_eq!(net.at(&[3]).kv().get("k").await.unwrap().unwrap(), kept, "{flags}");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_local_recovery_of_a_chain_that_has_forked_needs_discard() {
    // Node 0 is a quorum by itself. It commits one block with node 1, and then a rival without it.
    let mut net = Net::planned(&Plan { weights: vec![9, 1], ..Plan::on_free_ports(2) });
    shell(&net.dir, "cp -Rp node-0 unused").await;
    net.up().await.unwrap();
    net.commit(1).await;
    net.down();
    shell(&net.dir, "rm -r node-0 && mv unused node-0").await;
    net.start(0).await.unwrap();
    net.commit(0).await;

    net.cli("cluster recover").await.fails(1, "add --discard").fails_as("refused");
    net.recover("--discard").await;
    net.assert_holds(&[0, 1], &[net.commit(1).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_survivor_that_is_given_better_data_keeps_what_it_alone_had_accepted() {
    let mut net = Net::of(4).await;
    net.kill(3).unwrap();
    let committed = net.commit(0).await;
    net.down();
    net.start(3).await.unwrap();
    let accepted = net.cli("submit stranded --no-wait --node 3").await.json()["id"].take();

    net.recover("--keep 3").await;
    net.assert_holds(&[3], &[committed]).await;
    let lookup = format!("tx {}", accepted.as_str().unwrap());
    let has_committed = async || net.cli(&lookup).await.json()["status"] == "committed";
    eventually("what was accepted commits", has_committed).await;
}
