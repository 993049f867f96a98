//! The binary on emulated x86-64 processors that lack newer instructions.

#![cfg(target_arch = "x86_64")]

use tokio::process::Command;

use crate::support::{BINARY, Net, exit_status, signal};

/// Each of the two processors reads what the other has written, so their checksums must agree.
async fn assert_runs_on(processor: &str) {
    let net = Net::of(1).await;
    let mut receipts = net.commit_many(0, 100, 5000).await;
    let mut emulated = Command::new("qemu-x86_64");
    emulated.args(["-cpu", processor, BINARY, "run", "--home"]).arg(net.home(0).0);
    let replica = net.adopt(0, &mut emulated).await;
    receipts.extend(net.commit_many(0, 100, 5000).await);
    // RocksDB uses PCLMUL only for the checksum of a long record.
    let long = processor.repeat(1000);
    net.at(&[0]).kv().put("processor", long.clone()).await.unwrap();
    signal(&replica, "TERM").await;
    assert_eq!(exit_status(replica).await, Some(0));

    net.start(0).await.unwrap();
    net.assert_holds(&[0], &receipts).await;
    assert_eq!(net.at(&[0]).kv().get("processor").await.unwrap().unwrap(), long);
    assert!(!net.log_of(0).contains("damaged"));
}

#[tokio::test]
#[ignore = "needs qemu-user"]
async fn a_replica_runs_without_pclmul() {
    assert_runs_on("Nehalem").await;
}

#[tokio::test]
#[ignore = "needs qemu-user"]
async fn a_replica_runs_with_only_what_every_x86_64_has() {
    assert_runs_on("qemu64,-sse3").await;
}
