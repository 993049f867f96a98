//! Changes of committee and of parameters that could end a chain.

use serde_json::json;

use crate::support::{Net, eventually};

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_change_that_leaves_no_quorum_is_refused_and_recover_repairs_one_that_is_forced() {
    let mut net = Net::of(4).await;
    let before = net.commit(0).await;
    let mistyped = net.cli("keygen").await.json()["key"].as_str().unwrap().to_owned();
    let drafted = net.sign_change("change.toml", &format!("--add eve={mistyped}:2")).await;
    let objection =
        "eve is not running or not linked; that leaves weight 4 of 6, and a quorum would be 5";
    assert!(drafted["warnings"][0].as_str().unwrap().contains(objection), "{drafted}");
    net.cli("committee submit change.toml").await.fails(1, objection).fails_as("refused");
    net.commit(0).await;
    let status = net.at(&[0]).status().await.unwrap();
    assert!(status.epoch == 0 && status.pending_change.is_none());

    assert_eq!(net.cli("committee submit change.toml --force").await.json()["epoch"], 1);
    let accepted = net.cli("submit stranded --no-wait").await.json()["id"].take();
    net.await_problem(0, "only `suprabft recover` will help").await;
    net.cli("cluster recover").await.ok();
    net.refresh();
    net.assert_holds(&[0, 1, 2, 3], &[before, net.commit(3).await]).await;
    let look_up = format!("tx {}", accepted.as_str().unwrap());
    let has_committed = async || net.cli(&look_up).await.json()["status"] == "committed";
    eventually("what was accepted commits", has_committed).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn members_that_are_down_or_rejoining_count_against_every_kind_of_change() {
    let net = Net::of(4).await;
    net.commit(3).await;
    net.kill(3).unwrap();
    net.await_status(0, "it is missed", |status| !status.warnings.is_empty()).await;
    net.cli("cluster remove 0").await.fails(1, "node-3 is not running").fails_as("refused");
    let key = net.cli("keygen").await.json()["key"].as_str().unwrap().to_owned();
    for (file, flags) in [
        ("heavier.toml", "--reweight node-3=2".to_owned()),
        ("replaced.toml", format!("--replace-key node-0={key}")),
    ] {
        net.sign_change(file, &flags).await;
        net.cli(&format!("committee submit {file}")).await.fails(1, "would stop the chain");
    }
    net.commit(0).await;

    net.kill(2).unwrap();
    std::fs::remove_dir_all(net.home(3).data()).unwrap();
    net.start(3).await.unwrap();
    net.await_problem(0, "node-3 is rejoining").await;
    net.cli("cluster remove 2").await.fails(1, "node-3 is rejoining").fails_as("refused");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_newcomer_that_is_heard_but_cannot_be_dialled_is_not_counted() {
    let mut net = Net::of(4).await;
    net.cli("cluster add --observer").await.ok();
    net.refresh();
    net.down();
    // The wrong one of its ports.
    let nowhere = net.member(4).unwrap().http_address();
    for node in 0..4 {
        net.redirect(node, 4, nowhere);
    }
    net.up().await.unwrap();
    net.sign_change("change.toml", &format!("--add eve={}:2", net.key(4))).await;
    net.cli("committee submit change.toml").await.fails(1, "eve is not running or not linked");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_change_that_lowers_the_faults_tolerated_goes_ahead_with_a_warning() {
    let net = Net::of(4).await;
    net.sign_change("even.toml", "--set max_transaction_bytes=1000").await;
    assert_eq!(net.cli("committee submit even.toml").await.json()["warnings"], json!([]));
    let warning = "the change lowers the faults tolerated from 1 to 0";
    net.sign_change("heavy.toml", "--reweight node-0=2").await;
    assert_eq!(net.cli("committee submit heavy.toml").await.json()["warnings"], json!([warning]));
    net.sign_change("back.toml", "--reweight node-0=1").await;
    net.cli("committee submit back.toml").await.ok();
    let removed = net.cli("cluster remove 3").await;
    assert!(removed.err.contains(warning), "{}", removed.err);
    removed.ok();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_extremes_of_every_parameter_and_weight_can_be_undone() {
    const DEFAULTS: &str = "--set max_transaction_bytes=1048576 --set max_block_bytes=16777216 \
                            --set max_clock_drift_ms=10000 --reweight node-0=1";
    let net = Net::planned_with(4, &[]);
    let _replicas = net.run_with_clocks().await;
    // No two are within the least drift of each other.
    for node in 0..4 {
        net.set_clock(node, 3 * node as i64);
    }
    let extremes = [
        "--set max_transaction_bytes=1",
        "--set max_block_bytes=2097152",
        "--set max_block_bytes=67108864",
        "--set max_clock_drift_ms=1000",
        "--set max_clock_drift_ms=3600000",
        "--reweight node-0=10000",
    ];
    for (number, extreme) in extremes.into_iter().enumerate() {
        let change_and_undo = async {
            for (name, flags) in [("extreme", extreme), ("undo", DEFAULTS)] {
                let file = format!("{name}-{number}.toml");
                net.sign_change(&file, flags).await;
                net.cli(&format!("committee submit {file} --timeout 60s")).await.ok();
            }
        };
        // The largest transactions wait while the limits change, unless those would refuse them.
        let largest = if number == 0 { 0 } else { 6 };
        tokio::join!(change_and_undo, net.commit_many(1, largest, 1 << 20));
    }
    net.commit(3).await;
    assert_eq!(net.at(&[3]).status().await.unwrap().epoch, 2 * extremes.len() as u64);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_cluster_that_drains_everywhere_still_commits_a_change() {
    let net = Net::with(4, &[("drain", "true")]).await;
    net.sign_change("change.toml", "--set max_transaction_bytes=1000").await;
    assert_eq!(net.cli("committee submit change.toml --timeout 60s").await.json()["epoch"], 1);
}
