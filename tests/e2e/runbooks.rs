//! The runbooks of the manual, with their commands as written. What they say in prose, the tests do.

use std::{fs, os::unix::fs::symlink};

use suprabft_client::Receipt;
use tokio::process::Child;

use crate::support::{
    Net,
    manual::{OPERATORS, blocks},
    run, shell, spawn,
};

const NODES: [usize; 4] = [0, 1, 2, 3];

fn runbook<const BLOCKS: usize>(heading: &str) -> [String; BLOCKS] {
    blocks("docs/operations.md", heading).try_into().expect("the test knows each block")
}

/// Gives each operator a `home`, a `genesis.toml` and everyone's public key.
fn hand_over(net: &Net) {
    for (node, name) in OPERATORS.into_iter().enumerate() {
        let folder = net.dir.join(name);
        fs::create_dir_all(&folder).unwrap();
        symlink(net.home(node).0, folder.join("home")).unwrap();
        fs::copy(net.genesis_path(), folder.join("genesis.toml")).unwrap();
        fs::write(folder.join(format!("{name}.pub")), net.key(node)).unwrap();
        net.send_round(node, &format!("{name}.pub"));
    }
}

async fn operated() -> Net {
    let net = Net::of(4).await;
    hand_over(&net);
    net
}

async fn type_in(net: &Net, node: usize, block: &str) -> String {
    run(&mut net.as_operator(node, block)).await.ok()
}

async fn back_up(net: &Net, node: usize) -> Receipt {
    let receipt = net.commit(node).await;
    type_in(net, node, &blocks("docs/deploy.md", "Backups")[0]).await;
    receipt
}

/// Returns the replicas, once each has committed again and holds `receipts`.
async fn recover(net: &Net, mut receipts: Vec<Receipt>) -> Vec<Child> {
    let [show, draft, adopt, start] = runbook("Recover the chain");
    net.down();
    let mut offers = Vec::new();
    for node in NODES {
        let shown = type_in(net, node, &show).await;
        let (_, rank) = shown.split_once("can keep up to block").unwrap();
        let numbers = rank.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse::<u64>);
        let epoch_and_round = Vec::from_iter(numbers.skip(1));
        offers.push((epoch_and_round, node));
    }
    let (_, drafter) = offers.into_iter().max().unwrap();
    let drafted = type_in(net, drafter, &draft).await;
    net.send_round(drafter, "recovered.toml");

    let mut replicas = Vec::new();
    for node in NODES {
        let digest = drafted.split_whitespace().nth(1).unwrap();
        assert!(type_in(net, node, &adopt).await.contains(digest));
        replicas.push(spawn(&mut net.as_operator(node, &format!("exec {start}"))));
    }
    fs::copy(net.dir.join("alice/recovered.toml"), net.genesis_path()).unwrap();
    for node in NODES {
        receipts.push(net.commit(node).await);
        net.await_status(node, "it votes", |status| status.role == "validator").await;
    }
    net.assert_holds(&NODES, &receipts).await;
    replicas
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_replicas_data_is_lost_or_old() {
    let [restore, start] = runbook("One replica's data is lost or old");
    let net = operated().await;
    let receipt = back_up(&net, 3).await;
    net.kill(3).unwrap();
    shell(&net.home(3).0, "rm -r data").await;
    type_in(&net, 3, &restore).await;
    let _replica = spawn(&mut net.as_operator(3, &format!("exec {start}")));
    net.await_status(3, "it votes", |status| status.role == "validator").await;
    net.kill(0).unwrap();
    net.assert_holds(&[1, 3], &[receipt, net.commit(3).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_clocks_have_jumped() {
    let [check] = runbook("The clocks have jumped");
    let net = Net::planned_with(4, &[]);
    hand_over(&net);
    let _replicas = net.run_with_clocks().await;
    for seconds_ahead in [86_400, 0] {
        for node in NODES {
            net.set_clock(node, seconds_ahead);
        }
        net.commit(0).await;
    }
    let printed = type_in(&net, 0, &check).await;
    assert!(printed.contains("committed") && printed.contains("set back"), "{printed}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_third_of_the_data_is_lost() {
    let [restore] = runbook("A third of the data is lost");
    let net = operated().await;
    let mut receipts = Vec::new();
    for node in [1, 3, 2, 0] {
        receipts.push(back_up(&net, node).await);
    }
    net.down();
    for node in NODES {
        shell(&net.home(node).0, "rm -r data").await;
        type_in(&net, node, &restore).await;
    }
    recover(&net, receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_third_of_the_keys_are_lost() {
    let [new_key] = runbook("A third of the keys are lost");
    let net = operated().await;
    let receipt = net.commit(0).await;
    net.down();
    for loser in [2, 3] {
        fs::remove_file(net.home(loser).key()).unwrap();
        type_in(&net, loser, &new_key).await;
        let file = format!("{}.pub", OPERATORS[loser]);
        net.send_round(loser, &file);
        let edit = format!("sed -i s/{}/$(cat {file})/ home/config.toml", net.key(loser));
        for node in NODES {
            type_in(&net, node, &edit).await;
        }
    }
    recover(&net, vec![receipt]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_committee_cannot_reach_a_quorum() {
    let [show] = runbook("The committee cannot reach a quorum");
    let net = operated().await;
    let receipt = net.commit(0).await;
    let mistyped = net.cli("keygen").await.json()["key"].as_str().unwrap().to_owned();
    net.sign_change("change.toml", &format!("--add eve={mistyped}:2")).await;
    net.cli("committee submit change.toml --force").await.ok();
    assert!(type_in(&net, 0, &show).await.contains(&mistyped));
    recover(&net, vec![receipt]).await;
}
