//! Disks that are damaged, full, lost or rolled back.

use std::{fs, path::PathBuf};

use suprabft_consensus::{Committed, Disk, Height, Record};
use suprabft_testbed::State;

use crate::support::*;

/// The write-ahead log of a replica that was killed after some commits.
async fn killed_with_a_log(net: &Net, node: usize) -> PathBuf {
    for _ in 0..20 {
        net.commit_many(node, 20, 1000).await;
    }
    net.kill(node).unwrap();
    let files = fs::read_dir(net.home(node).data().join("chain"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|ending| ending == "log")).max().unwrap()
}

/// With node 1 killed, a commit needs the vote of `node`.
async fn assert_votes(net: &Net, node: usize) {
    net.await_node(node, "rejoin", |status| status.role == "validator").await.unwrap();
    net.kill(1).unwrap();
    net.assert_holds(&[0, node], &[net.commit(node).await]).await;
    assert_eq!(net.ask(0).await.unwrap().accused, [""; 0]);
    net.start(1).await.unwrap();
}

#[tokio::test]
async fn a_torn_last_record_is_survived() {
    let net = Net::of(4).await;
    let log = killed_with_a_log(&net, 3).await;
    let bytes = fs::read(&log).unwrap();
    fs::write(&log, &bytes[..bytes.len() - 9]).unwrap();
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
}

#[tokio::test]
async fn damage_in_the_middle_of_the_log_is_refused_and_the_advice_works() {
    let net = Net::of(4).await;
    let log = killed_with_a_log(&net, 3).await;
    let mut bytes = fs::read(&log).unwrap();
    let middle = bytes.windows(64).position(|window| window == [b'.'; 64]).unwrap();
    bytes[middle] ^= 0xff;
    fs::write(&log, bytes).unwrap();
    let said = net.cli("cluster start 3").await.fails(1, "--rejoin").err;
    assert!(said.contains(log.file_name().unwrap().to_str().unwrap()), "{said}");

    fs::remove_dir_all(net.home(3).data()).unwrap();
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
}

#[tokio::test]
async fn a_full_disk_stops_the_replica_with_the_cause_until_there_is_room() {
    let net = Net::of(4).await;
    let replica = net.run_limited(3, "trap '' XFSZ; ulimit -f 4096").await;
    let receipts = net.commit_many(0, 8, 1 << 20).await;
    finish(replica).await.fails(1, "File too large").fails(1, "free space");
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
    net.assert_holds(&[0, 3], &receipts).await;
}

#[tokio::test]
async fn lost_older_or_restored_data_signs_nothing_until_the_chain_has_moved_on() {
    let net = Net::of(4).await;
    let (data, older, backup) = (net.home(3).data(), net.dir.join("older"), net.dir.join("backup"));
    net.commit(3).await;
    net.stop(3);
    copy_folder(&data, &older);
    net.start(3).await.unwrap();
    let load = Load::start(&net.at(&[3]));
    load.advances().await;
    net.cli("backup --home node-3 --out backup").await.ok();
    net.cli("backup --home node-3 --out backup").await.fails(1, "exists");
    let receipts = load.finish().await;

    for replacement in [Some(older), Some(backup), None] {
        net.kill_all(&[2, 3]).unwrap();
        fs::remove_dir_all(&data).unwrap();
        replacement.inspect(|folder| fs::rename(folder, &data).unwrap());
        net.start(3).await.unwrap();
        // If node 3 signed, these three would be a quorum.
        net.cli(&format!("submit --hex {} --node 0 --timeout 1500ms", hex::encode(fresh(16))))
            .await
            .fails(1, "node-3 is rejoining");
        net.start(2).await.unwrap();
        assert_votes(&net, 3).await;
    }
    net.assert_holds(&[0, 3], &receipts).await;
}

#[tokio::test]
async fn the_offline_check_passes_a_sound_database_and_finds_a_forged_certificate() {
    let net = Net::of(1).await;
    net.commit_many(0, 500, 100).await;
    net.commit(0).await;
    net.cli("check --home node-0").await.fails(1, "in use by another process");
    net.kill(0).unwrap();
    assert_eq!(net.cli("check --home node-0").await.json()["transactions"], 501);

    let (store, index) = net.home(0).open_existing().unwrap();
    let Committed { block, mut proof } = store.block_at(Height(1)).unwrap();
    std::sync::Arc::make_mut(&mut proof.as_mut().unwrap().qc.signatures)[0].1.0[0] ^= 1;
    (&store).write(&[Record::Commit(Committed { block, proof })], true).unwrap();
    drop((store, index));
    net.cli("check --home node-0").await.fails(1, "block 1: a signature is wrong");
    assert_eq!(net.state(0), State::Stopped);
}
