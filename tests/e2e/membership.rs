//! Epoch changes, observers, and proofs that reach back to genesis.

use std::fs;

use serde_json::json;

use crate::support::{Load, Net};

#[apply(also_on_pactus)]
#[tokio::test]
async fn all_four_validators_are_replaced_under_load_and_genesis_still_proves_the_chain() {
    let mut net = Net::of(4).await;
    let mut receipts = Vec::new();
    for old in 0..4 {
        // One stream goes to a member that stays, and one starts at the member that leaves.
        let loads =
            [net.at(&[old + 1]), net.at(&[old, old + 1])].map(|client| Load::start(&client));
        loads[1].advances().await;
        assert_eq!(net.cli("cluster add").await.json()["nodes"][4]["role"], "validator");
        net.cli(&format!("cluster remove {old}")).await.ok();
        net.refresh();
        loads[0].advances().await;
        receipts.extend(futures::future::join_all(loads.map(Load::finish)).await.concat());
    }
    net.assert_holds(&[4, 5, 6, 7], &receipts).await;
    let receipt = net.cli("submit after").await.json();
    let proof = net.cli(&format!("proof {}", receipt["id"].as_str().unwrap())).await.ok();
    net.down();

    fs::write(net.dir.join("proof"), &proof).unwrap();
    let verdict = net.cli("verify proof --genesis genesis.toml").await.json();
    assert_eq!(
        json!([verdict["valid"], verdict["id"], verdict["height"], verdict["epoch"]]),
        json!([true, receipt["id"], receipt["height"], 8])
    );
    assert_eq!(net.cli("check --home node-7").await.json()["epoch"], 8);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_proof_that_is_altered_or_of_another_chain_is_not_valid() {
    let (net, other) = (Net::of(1).await, Net::of(1).await);
    let receipt = net.commit(0).await;
    let proof = net.cli(&format!("proof {}", receipt.id)).await.ok();
    let renamed = proof.replace(&receipt.id.to_string(), &"ab".repeat(32));
    for (cluster, text) in [(&net, renamed), (&net, proof[..200].into()), (&other, proof)] {
        let ran = cluster
            .cli_with_input("verify -", text.into())
            .await
            .fails(1, "the proof is not valid");
        assert!(ran.out.contains(r#""valid":false"#));
    }
    let of_block = net.cli(&format!("proof --block {}", receipt.height)).await.ok();
    assert_eq!(
        net.cli_with_input("verify -", of_block.into()).await.json()["block"],
        json!(receipt.block)
    );
    net.cli(&format!("proof {}", "ab".repeat(32))).await.fails(1, "has not seen");
    let elsewhere = format!("submit x --genesis {}", other.genesis_path().display());
    net.cli(&elsewhere).await.fails(1, "gave a false answer");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn operators_draft_sign_and_submit_and_bad_changes_are_refused() {
    let net = Net::of(4).await;
    let sign = async |file: &str, nodes: &[usize]| {
        for node in nodes {
            net.cli(&format!("committee sign {file} --key node-{node}/key")).await.ok();
        }
    };
    net.cli("committee propose --remove nobody").await.fails(1, "no validator is named nobody");
    net.cli("committee propose --reweight node-0=0").await.fails(1, "the weight of node-0");
    net.cli("committee propose --set max_block_bytes=1").await.fails(1, "must be between");
    net.cli("committee propose --out rival.toml --remove node-0").await.ok();
    let key = net.cli("keygen").await.json()["key"].as_str().unwrap().to_owned();
    net.cli(&format!("committee propose --replace-key node-3={key} --reweight node-1=2 --set max_transaction_bytes=100")).await.ok();
    fs::copy(net.dir.join("change.toml"), net.dir.join("copy.toml")).unwrap();
    sign("change.toml", &[0, 1]).await;
    sign("copy.toml", &[2]).await;
    sign("rival.toml", &[1, 2, 3]).await;
    let shown = net.cli("committee show change.toml").await.json();
    assert_eq!(
        json!([shown["signers"], shown["changes"][0]]),
        json!([["node-0", "node-1"], "reweight node-1 from 1 to 2"])
    );
    net.cli("committee submit change.toml").await.fails(1, "weight 2, and 3 is needed");
    let text = fs::read_to_string(net.dir.join("rival.toml")).unwrap();
    fs::write(net.dir.join("edited.toml"), text.replacen("weight = 1", "weight = 9", 1)).unwrap();
    net.cli("committee submit edited.toml").await.fails(1, "a signature is wrong");

    assert_eq!(net.cli("committee submit change.toml copy.toml").await.json()["epoch"], 1);
    net.cli("committee submit rival.toml").await.fails(1, "stale");
    net.cli(&format!("submit {}", "x".repeat(101))).await.fails(1, "the limit is 100");
    net.await_node(3, "stop voting", |status| status.role == "observer").await.unwrap();
    net.commit(3).await;
    let proof = net.cli("proof --epoch 0").await.ok();
    assert_eq!(net.cli_with_input("verify -", proof.into()).await.json()["valid"], true);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_observer_serves_clients_and_a_sleeper_catches_up_over_several_epochs() {
    let mut net = Net::of(4).await;
    assert_eq!(net.cli("cluster add --observer").await.json()["nodes"][4]["role"], "observer");
    net.refresh();
    net.kill(3).unwrap();
    let mut receipts = Vec::new();
    for weight in 2..6 {
        receipts.extend(net.commit_many(4, 100, 100).await);
        let change =
            net.draft(|all| all.iter_mut().for_each(|v| v.weight.0 = weight)).await.unwrap();
        net.at(&[4]).submit_change(&change).await.unwrap();
    }
    net.kill(2).unwrap();
    net.cli("submit stuck --node 4 --timeout 1500ms").await.fails(1, "there is no quorum");
    net.start(3).await.unwrap();
    receipts.push(net.commit(3).await);
    net.assert_holds(&[0, 3, 4], &receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_removed_validator_that_nobody_lists_can_still_hand_on_its_transactions() {
    let net = Net::planned_with(4, &[]);
    for node in 0..3 {
        let leaver = net.member(3).unwrap().key;
        net.configure(node, |config| config.peers.retain(|peer| peer.key != leaver));
    }
    net.up().await.unwrap();
    let change = net.draft(|all| all.truncate(3)).await.unwrap();
    net.at(&[0]).submit_change(&change).await.unwrap();
    net.await_node(3, "stop voting", |status| status.role == "observer").await.unwrap();
    net.commit(3).await;
}
