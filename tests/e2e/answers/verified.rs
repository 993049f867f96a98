//! Each answer says whether it was verified.

use serde_json::Value;
use suprabft_client::TxId;

use crate::support::{Net, command, run};

#[apply(also_on_pactus)]
#[tokio::test]
async fn every_answer_says_whether_it_was_verified() {
    let net = Net::of(1).await;
    let verified = async |line: &str| {
        let ran = net.cli(line).await;
        let first = ran.out.lines().next().unwrap_or_default();
        first.parse::<Value>().unwrap_or_default()["verified"].as_bool()
    };
    let bare = format!("--endpoint {}", net.endpoints()[0]);
    let id = TxId::of(b"x");
    std::fs::write(net.dir.join("lines"), "y\n").unwrap();
    for line in [
        "submit x",
        "submit --lines lines",
        &format!("tx {id}"),
        "block 1",
        "watch --to 1",
        "evidence",
    ] {
        assert_eq!(verified(line).await, Some(true), "{line}");
        assert_eq!(verified(&format!("{line} {bare}")).await, Some(false), "{line}");
    }
    for line in [
        "kv put k v",
        "kv get k",
        "kv get missing",
        "kv create k w",
        "kv list",
        &format!("outcome {id}"),
        &format!("proof {id}"),
        "committee show",
    ] {
        assert_eq!(verified(line).await, Some(true), "{line}");
    }
    let unknown = format!("tx {}", TxId::of(b"never sent"));
    for line in
        ["status", "query k", "kv get k --local", "kv list --local", "submit z --no-wait", &unknown]
    {
        assert_eq!(verified(line).await, Some(false), "{line}");
    }

    let text = async |line: &str| run(command(line.split(' ')).arg("--dir").arg(&net.dir)).await;
    assert!(!text("submit x").await.ok().contains("unverified"));
    assert!(text(&format!("submit x {bare}")).await.ok().ends_with(" (unverified)\n"));
    let local = text("kv get k --local").await;
    assert!(local.err.contains("unverified"), "{}", local.err);
    assert_eq!(local.ok(), "v\n");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_on_another_machine_is_believed_only_by_consent() {
    let net = Net::of(1).await;
    // Linux takes 0.0.0.0 for this machine, and the client takes it for another.
    let remote = format!("--endpoint 0.0.0.0:{}", net.member(0).unwrap().port);
    let cli = async |line: &str| net.cli(&format!("{line} {remote}")).await;
    let look_up = format!("tx {}", TxId::of(b"x"));

    cli("submit x").await.fails(1, "--unverified").fails_as("setup");
    assert_eq!(net.cli(&look_up).await.json()["status"], "unknown");
    for line in ["status", "query k", "kv get k --local"] {
        assert!(!cli(line).await.err.contains("--unverified"), "{line}");
    }
    assert_eq!(cli("submit x --unverified").await.json()["verified"], false);
    assert_eq!(cli("submit x --genesis genesis.toml").await.json()["verified"], true);
}
