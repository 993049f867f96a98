//! Checking a backup, and restoring one.

use std::path::Path;

use suprabft_chain::{Committed, Disk, Durability, Height, Record};
use suprabft_consensus::VotingState;
use suprabft_storage::{Index, Store};

use crate::support::{Net, PRUNING, shell};

async fn contents(folder: &Path) -> String {
    shell(folder, "find . -type f -exec cksum {} + | sort").await
}

/// A stopped cluster of one, with a `backup` that has several tables.
async fn backed_up() -> Net {
    let net = Net::of(1).await;
    net.commit_many(0, 3, 200_000).await;
    // A stop writes one.
    net.stop(0);
    net.start(0).await.unwrap();
    net.commit_many(0, 100, 100).await;
    net.cli("backup --home node-0 --out backup").await.ok();
    net.down();
    net
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_check_of_a_backup_writes_nothing_and_finds_damage_to_any_of_its_files() {
    let net = backed_up().await;
    let sound = contents(&net.dir.join("backup")).await;
    let verified = net.cli("backup --verify backup").await.json();
    assert!(verified["ok"] == true && verified["height"].as_u64() > Some(1), "{verified}");
    assert_eq!(contents(&net.dir.join("backup")).await, sound);

    let data = contents(&net.home(0).data()).await;
    let files = "find chain index -size +0 \\( -name '*.sst' -o -name '*.frames' -o -name '*.log' \
                 -o -name 'MANIFEST*' -o -name CURRENT \\)";
    let files = shell(&net.dir.join("backup"), files).await;
    assert!(files.contains(".frames") && files.contains(".sst"), "{files}");
    for file in files.lines() {
        for damage in [
            "rm $file",
            "truncate -s $(($(wc -c <$file) / 2)) $file",
            "printf corrupt | dd of=$file bs=1 seek=$(($(wc -c <$file) / 3)) conv=notrunc",
        ] {
            let script = format!("rm -rf bad; cp -R backup bad; file=bad/{file}; {damage}");
            shell(&net.dir, &script).await;
            let ran = net.cli("backup --verify bad").await;
            // The index may have lost its end, which a start makes up for from the chain.
            if ran.code == Some(0) && file.starts_with("index") {
                continue;
            }
            assert!(ran.err.contains("is not sound"), "{script}: {}{}", ran.out, ran.err);
            ran.fails_as("storage");
            net.cli("restore --home node-0 --from bad").await.fails(1, "is not sound");
        }
    }
    assert_eq!(contents(&net.home(0).data()).await, data);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_with_a_forged_proof_or_of_another_chain_is_refused() {
    let net = backed_up().await;
    let other = backed_up().await;
    let foreign = other.dir.join("backup").display().to_string();
    net.cli(&format!("backup --verify {foreign}")).await.ok();
    for line in ["backup --genesis genesis.toml --verify", "restore --home node-0 --from"] {
        net.cli(&format!("{line} {foreign}")).await.fails(1, "is of the genesis");
        net.cli(&format!("{line} node-0")).await.fails(1, "is not a backup");
    }

    let forge = |mut store: &Store, _: &Index| {
        let Committed { block, mut proof } = store.block_at(Height(1))?;
        std::sync::Arc::make_mut(&mut proof.as_mut().unwrap().certificate.signatures)[0].1.0[0] ^=
            1;
        let forged = [Record::Commit(Committed { block, proof })];
        Ok(store.write(&forged, None::<&VotingState>, Durability::Synced)?)
    };
    net.home(0).with_databases(forge).unwrap();
    net.cli("backup --home node-0 --out forged").await.ok();
    net.cli("backup --verify forged").await.fails(1, "block 1: a signature is wrong");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_restore_keeps_the_backup_and_the_old_data_and_the_replica_rejoins() {
    let net = Net::of(4).await;
    let early = net.commit(0).await;
    // Any replica's backup will do.
    net.cli("backup --home node-0 --out backup").await.ok();
    net.at(&[3]).kv().put("colour", "blue").await.unwrap();
    net.cli("restore --home node-3 --from backup").await.fails(1, "in use by another process");
    net.kill_all(&[2, 3]).unwrap();
    let height = net.cli("check --home node-3").await.json()["height"].take();

    let backup = contents(&net.dir.join("backup")).await;
    let restored = net.cli("restore --home node-3 --from backup").await;
    assert!(
        restored.err.contains(&format!("than the backup, to height {height}")),
        "{}",
        restored.err
    );
    let restored = restored.json();
    let aside = restored["set_aside"].as_str().unwrap();
    let verified = net.cli(&format!("backup --verify {aside} --home node-3")).await.json();
    assert_eq!(verified["height"], height);
    net.start(3).await.unwrap();
    assert_eq!(net.at(&[3]).status().await.unwrap().role, "rejoining");

    net.start(2).await.unwrap();
    net.await_node(3, "rejoin", |status| status.role == "validator").await.unwrap();
    assert_eq!(net.at(&[3]).kv().get("colour").await.unwrap().unwrap(), "blue");
    net.assert_holds(&[0, 3], &[early, net.commit(3).await]).await;
    assert_eq!(contents(&net.dir.join("backup")).await, backup);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_from_before_a_recovery_is_restored_after_it_and_signs_nothing_at_first() {
    let mut net = Net::of(4).await;
    let early = net.commit(3).await;
    net.cli("backup --home node-3 --out backup").await.ok();
    net.recover("").await;
    for is_new_machine in [false, true] {
        net.commit(3).await;
        net.kill_all(&[2, 3]).unwrap();
        if is_new_machine {
            shell(&net.dir, "mv node-3 lost").await;
            net.cli("init --home node-3 --genesis genesis.toml --key lost/key").await.ok();
            shell(&net.dir, "cp lost/config.toml node-3").await;
        }
        net.cli("restore --home node-3 --from backup").await.ok();
        net.start(3).await.unwrap();
        net.await_problem(0, "node-3 is rejoining").await;
        net.start(2).await.unwrap();
        net.await_node(3, "rejoin", |status| status.role == "validator").await.unwrap();
    }
    net.assert_holds(&[0, 3], &[early, net.commit(3).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_archive_sets_its_blocks_aside_each_time_that_it_must_jump_to_a_snapshot() {
    let net = Net::planned_with(4, PRUNING);
    net.set(3, "retain", "all").unwrap();
    net.up().await.unwrap();
    for jump in ["1", "2"] {
        let kept = net.commit(3).await;
        net.stop(3);
        net.put_and_prune(&[0, 1, 2], "jump", jump).await;
        net.start(3).await.unwrap();
        net.await_value(3, "jump", jump).await;
        let verify = format!("backup --verify node-3/data/before-snapshot-{jump}");
        assert!(net.cli(&verify).await.json()["height"].as_u64() >= Some(kept.height));
    }
}
