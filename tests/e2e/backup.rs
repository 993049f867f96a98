//! A backup succeeds only if its caller can open it.

use std::{fs, path::Path};

use crate::support::{Net, copy_folder, eventually, finish, shell, spawn};

/// Checks `backup` offline, as the data of a home of its own.
async fn transactions_in(net: &Net, backup: &Path) -> serde_json::Value {
    let home = tempfile::tempdir_in(&net.dir).unwrap();
    fs::copy(net.genesis_path(), home.path().join("genesis.toml")).unwrap();
    copy_folder(backup, &home.path().join("data"));
    net.cli(&format!("check --home {}", home.path().display())).await.json()["transactions"].take()
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_lands_where_its_caller_sees_the_path() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.adopt(0, net.replica(0).current_dir(net.home(0).0)).await;
    net.commit_many(0, 50, 1000).await;
    // Like a service's `/tmp`, this path leads elsewhere for each process.
    net.cli("backup --home node-0 --out /proc/self/cwd/backup").await.ok();
    assert!(net.dir.join("backup").is_dir());
    assert_eq!(transactions_in(&net, &net.dir.join("backup")).await, 50);

    let other_device = tempfile::tempdir_in("/dev/shm").unwrap();
    let target = other_device.path().join("new/backup");
    net.cli(&format!("backup --home node-0 --out {}", target.display())).await.ok();
    assert_eq!(transactions_in(&net, &target).await, 50);

    net.cli("backup --home node-0 --out genesis.toml/backup").await.fails_as("setup");
    assert!(!net.home(0).data().join("backup.staging").exists());
    net.commit(0).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_fails_if_its_replica_dies_and_then_works_without_it() {
    let net = Net::of(1).await;
    net.commit(0).await;
    net.pause(0).unwrap();
    let backup = spawn(&mut net.command("backup --home node-0 --out backup"));
    eventually("it asks", async || net.home(0).data().join("backup.request").exists()).await;
    net.kill(0).unwrap();
    finish(backup).await.fails(1, "the replica stopped during the backup");
    assert!(!net.dir.join("backup").exists());

    net.cli("backup --home node-0 --out backup").await.ok();
    assert_eq!(transactions_in(&net, &net.dir.join("backup")).await, 1);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_that_meets_a_damaged_index_says_that_the_next_start_rebuilds_it() {
    let net = Net::of(1).await;
    net.commit(0).await;
    // A start turns the log into a table.
    net.stop(0);
    net.start(0).await.unwrap();
    shell(&net.home(0).0, "rm data/index/*.sst").await;
    net.cli("backup --home node-0 --out backup").await.fails(1, "the next start rebuilds it");
}
