//! Choosing an engine, and what shows of the choice.

use std::fs;

use serde_json::Value;
use suprabft_chain::Protocol;
use suprabft_proto::{GetCommitProofRequest, proof};
use suprabft_testbed::Plan;

use crate::support::{Net, command, plan_with, run};

const KEPT_BLOCKS: &str = "suprabft_kept_blocks_total";

async fn pactus(nodes: usize) -> Net {
    let net =
        Net::planned(&Plan { protocol: Some(Protocol::Pactus), ..Plan::on_free_ports(nodes) });
    net.up().await.unwrap();
    net
}

#[tokio::test]
async fn the_genesis_file_names_the_protocol_and_its_digest_covers_that() {
    let net = Net::planned(&Plan::on_free_ports(1));
    let genesis = async |file: &str, flags: &str| {
        let line = format!("genesis --chain-id c --validator a={} --out {file}{flags}", net.key(0));
        net.cli(&line).await
    };
    let unnamed = genesis("unnamed.toml", "").await.json();
    let moonshot = genesis("moonshot.toml", " --protocol moonshot").await.json();
    let pactus = genesis("pactus.toml", " --protocol pactus").await.json();
    assert_eq!((&unnamed, &unnamed["protocol"]), (&moonshot, &"moonshot".into()));
    assert_ne!(pactus["digest"], moonshot["digest"]);
    assert_eq!(net.cli("genesis --show pactus.toml").await.json()["protocol"], "pactus");
    genesis("raft.toml", " --protocol raft").await.fails(2, "moonshot, pactus");
    assert!(!net.dir.join("raft.toml").exists());
}

#[tokio::test]
async fn a_cluster_shows_its_protocol_and_resumes_with_no_other() {
    let net = pactus(2).await;
    assert_eq!(net.cli("status").await.json()["protocol"], "pactus");
    let text = run(command(["status", "--dir"]).arg(&net.dir)).await.ok();
    assert!(text.contains("runs pactus"), "{text}");
    net.cli("cluster up --detach --protocol moonshot").await.fails(1, "runs pactus");
    net.cli("cluster up --detach --protocol pactus").await.ok();
    net.cli("cluster up --detach").await.ok();
    let endpoint = net.member(0).unwrap().endpoint();
    net.cli(&format!("bench --protocol pactus --endpoint {endpoint}")).await.fails_as("usage");
}

#[tokio::test]
async fn both_kinds_of_commit_have_proofs_that_verify_offline_under_their_own_name() {
    let net = pactus(4).await;
    let unanimous = net.commit(0).await;
    net.kill(3).unwrap();
    let before = net.metric(0, KEPT_BLOCKS).await;
    let kept = net.commit(0).await;
    assert!(net.metric(0, KEPT_BLOCKS).await > before);

    let request = GetCommitProofRequest { height: kept.height };
    let sent = net.rpc(0).await.get_commit_proof(request).await.unwrap().into_inner();
    assert!(matches!(sent.protocol, Some(proof::Protocol::Pactus(_))));

    let other = fs::read_to_string(net.genesis_path()).unwrap().replace("pactus", "moonshot");
    fs::write(net.dir.join("other.toml"), other).unwrap();
    for receipt in [unanimous, kept] {
        let text = net.cli(&format!("proof {}", receipt.id)).await.ok();
        let file: Value = text.parse().unwrap();
        assert!(file["pactus"].is_string() && file["moonshot"].is_null(), "{file}");
        fs::write(net.dir.join("tx.proof"), &text).unwrap();
        fs::write(net.dir.join("renamed.proof"), text.replace("pactus", "moonshot")).unwrap();

        let verdict = net.cli("verify tx.proof --genesis genesis.toml").await.json();
        assert_eq!(verdict["height"], receipt.height);
        net.cli("verify tx.proof --genesis other.toml").await.fails(1, "another protocol");
        net.cli("verify renamed.proof --genesis genesis.toml")
            .await
            .fails(1, "no proof of moonshot");
    }
}

#[tokio::test]
async fn a_replica_refuses_its_data_if_the_protocol_in_its_genesis_file_is_edited() {
    let net = pactus(1).await;
    let receipt = net.commit(0).await;
    net.stop(0);
    let genesis = fs::read_to_string(net.home(0).genesis()).unwrap();
    net.write_file(0, "genesis.toml", genesis.replace("pactus", "moonshot"));
    net.cli("run --home node-0").await.fails(1, "genesis");
    net.write_file(0, "genesis.toml", genesis);
    net.start(0).await.unwrap();
    net.assert_holds(&[0], &[receipt]).await;
}

#[tokio::test]
async fn a_lone_survivor_says_that_its_precommit_may_have_committed_and_cannot_be_kept() {
    let plan =
        Plan { protocol: Some(Protocol::Pactus), ..plan_with(4, &[("idle_interval", "1h")]) };
    let net = Net::planned(&plan);
    net.up().await.unwrap();
    while net.ask(0).await.unwrap().round % 4 != 0 {
        net.commit(0).await;
    }
    net.kill_all(&[1, 2, 3]).unwrap();
    net.cli("submit lonely --node 0 --timeout 2s").await.fails_as("unknown_outcome");
    net.stop(0);

    let offer = net.cli("recover --home node-0").await.json();
    assert_eq!(offer["certified"][0]["backing"], "own_vote", "{offer}");
    assert_eq!(offer["can_keep"]["backing"], "committed");
    net.cli(&format!("recover --home node-0 --out new.toml --validator a={}", net.key(0)))
        .await
        .ok();
    net.cli("recover --home node-0 --adopt new.toml").await.fails(1, "has run together");
    let adopted = net.cli("recover --home node-0 --adopt new.toml --discard").await.json();
    assert_eq!(adopted["given_up"][0]["transactions"], 1);
}
