//! Disks that are damaged, full, lost or rolled back.

mod forgotten_votes;

use std::{
    fs,
    path::{Path, PathBuf},
};

use suprabft_chain::{
    Committed, Disk, Durability, HashedBatch, Height, Origin, Record, Step, Timestamp, TxId,
};
use suprabft_consensus::{VotingState, pactus::Cast};
use suprabft_kv::Command;
use suprabft_node::internal::Home;
use suprabft_storage::{Index, Store};
use suprabft_testbed::State;

use crate::support::{Load, Net, copy_folder, exit_status, finish, fresh, shell, signal};

/// The journal of a replica that was killed after some commits.
async fn killed_with_a_log(net: &Net, node: usize) -> PathBuf {
    for _ in 0..20 {
        net.commit_many(node, 20, 1000).await;
    }
    net.kill(node).unwrap();
    newest_segment(&net.home(node))
}

fn newest_segment(home: &Home) -> PathBuf {
    files_in(&home.data().join("chain/journal"), "frames").max().unwrap()
}

/// Leaves the chain as a kill just after `write` would, with the last byte of that write corrupted.
fn corrupt_last_write(home: &Home, write: impl FnOnce(&Store) -> suprabft_storage::Result<()>) {
    let (chain, killed) = (home.data().join("chain"), home.0.join("killed"));
    home.with_databases(|store, _| {
        write(store)?;
        copy_folder(&chain, &killed);
        Ok(())
    })
    .unwrap();
    fs::remove_dir_all(&chain).unwrap();
    fs::rename(killed, chain).unwrap();
    flip_byte(&newest_segment(home), last_written);
}

/// The newest segment may end in zeros that await the next writes.
fn last_written(segment: &[u8]) -> usize {
    segment.iter().rposition(|byte| *byte != 0).unwrap()
}

fn files_in(database: &Path, ending: &'static str) -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(database).unwrap().map(|entry| entry.unwrap().path());
    files.filter(move |path| path.extension().is_some_and(|its| its == ending))
}

fn flip_byte(path: &Path, choose: impl FnOnce(&[u8]) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = choose(&bytes);
    bytes[at] ^= 0xff;
    fs::write(path, bytes).unwrap();
}

/// With node 1 killed, a commit needs the vote of `node`.
async fn assert_votes(net: &Net, node: usize) {
    net.await_node(node, "rejoin", |status| status.role == "validator").await.unwrap();
    net.kill(1).unwrap();
    net.assert_holds(&[0, node], &[net.commit(node).await]).await;
    assert_eq!(net.ask(0).await.unwrap().accused, [""; 0]);
    net.start(1).await.unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_torn_last_record_is_survived() {
    let net = Net::of(4).await;
    let log = killed_with_a_log(&net, 3).await;
    let bytes = fs::read(&log).unwrap();
    fs::write(&log, &bytes[..last_written(&bytes) - 8]).unwrap();
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_corrupt_last_record_that_held_no_vote_is_dropped_without_a_rejoin() {
    // Alone, it could never rejoin.
    let net = Net::of(1).await;
    let receipt = net.commit(0).await;
    net.stop(0);
    let home = net.home(0);
    let key = suprabft_files::read_key(&home.key()).unwrap();
    let epoch = suprabft_files::read_genesis(&home.genesis()).unwrap().first_epoch();
    let data = fresh(100);
    let batch = HashedBatch::seal(&key, &epoch, Timestamp(1), &[(TxId::of(&data), data)]);
    let unsynced = [Record::Batch(batch, Origin::Offered)];
    corrupt_last_write(&home, |mut store| {
        store.write(&unsynced, None::<&VotingState>, Durability::Buffered)
    });

    net.start(0).await.unwrap();
    net.assert_holds(&[0], &[receipt, net.commit(0).await]).await;
    net.await_log(0, "dropped the last record").await;
    assert!(!net.log_of(0).contains("rejoining"));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_corrupt_last_record_that_held_a_vote_makes_it_rejoin() {
    let net = Net::of(4).await;
    net.commit(3).await;
    net.kill_all(&[0, 1, 2]).unwrap();
    net.stop(3);
    // The last record now raises the voting state, and the mark beside the key has followed it.
    let home = net.home(3);
    corrupt_last_write(&home, |mut store| {
        let mut voting = store.load::<VotingState>()?.voting;
        match &mut voting {
            VotingState::Moonshot(state) => state.timeout_round = state.round().plus(1000),
            VotingState::Pactus(state) => {
                state.record(Cast::PreVoteChange(Step(999), Default::default()))
            }
        }
        store.write(&[], Some(&voting), Durability::Synced)
    });
    let mark = fs::read_to_string(home.0.join("key.used")).unwrap();
    let (epoch, sum) = mark.lines().next().unwrap().split_once(' ').unwrap();
    net.write_file(3, "key.used", format!("{epoch} {:020}\n", sum.parse::<u64>().unwrap() + 1000));

    net.start(3).await.unwrap();
    assert_eq!(net.at(&[3]).status().await.unwrap().role, "rejoining");
    net.up().await.unwrap();
    net.commit(0).await;
    assert_votes(&net, 3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn damage_in_the_middle_of_the_log_is_cut_off_and_kept_and_the_replica_rejoins() {
    let net = Net::of(4).await;
    let log = killed_with_a_log(&net, 3).await;
    flip_byte(&log, |bytes| bytes.windows(64).position(|window| window == [b'.'; 64]).unwrap());
    let (damaged, name) = (fs::read(&log).unwrap(), log.file_name().unwrap().to_str().unwrap());
    net.cli("check --home node-3").await.fails(1, name);

    net.start(3).await.unwrap();
    net.await_log(3, "rejoining before voting").await;
    assert!(fs::read(net.home(3).data().join("damaged-logs").join(name)).unwrap() == damaged);
    assert_votes(&net, 3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_copy_of_a_damaged_log_does_not_replace_an_earlier_one() {
    let net = Net::of(1).await;
    let log = killed_with_a_log(&net, 0).await;
    flip_byte(&log, |bytes| bytes.windows(64).position(|window| window == [b'.'; 64]).unwrap());
    let damaged = fs::read(&log).unwrap();
    let kept = net.home(0).data().join("damaged-logs");
    fs::create_dir(&kept).unwrap();
    fs::write(kept.join("000000001.frames"), "earlier").unwrap();

    net.start(0).await.unwrap();
    assert!(fs::read(kept.join("000000001.frames")).unwrap() == b"earlier");
    assert!(fs::read(kept.join("000000001.frames-1")).unwrap() == damaged);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_damaged_index_results_or_key_value_store_is_rebuilt_from_the_chain() {
    let net = Net::of(1).await;
    let put = Command::Put("colour".into(), "blue".into()).to_transaction();
    let first = net.at(&[0]).execute(put.clone()).await.unwrap();
    let damages: [fn(&Path); 3] = [
        |database| files_in(database, "sst").for_each(|table| flip_byte(&table, |_| 10)),
        |database| files_in(database, "sst").for_each(|table| fs::remove_file(table).unwrap()),
        |database| fs::write(database.join("CURRENT"), "garbage").unwrap(),
    ];
    // A start turns each log into a table.
    net.stop(0);
    net.start(0).await.unwrap();
    for name in ["index", "results", "kv"] {
        let database = net.home(0).data().join(name);
        for (rebuilt, damage) in (1..).zip(damages) {
            net.stop(0);
            damage(&database);
            net.start(0).await.unwrap();
            assert_eq!(net.at(&[0]).kv().get("colour").await.unwrap().unwrap(), "blue");
            assert_eq!(net.at(&[0]).execute(put.clone()).await.unwrap(), first);
            net.stop(0);
            let rebuilding = format!("{} from the chain, since it is damaged", database.display());
            assert_eq!(net.log_of(0).matches(&rebuilding).count(), rebuilt, "{name}");
            net.start(0).await.unwrap();
        }
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn data_that_is_removed_or_replaced_stops_the_replica_with_the_cause() {
    let net = Net::of(4).await;
    for (stops, script) in (1..).zip([
        "mv data gone && rm -r gone",
        "cp -R data copy && mv data old && mv copy data && rm -r old",
        "rm data/chain/*.log",
        "log=$(ls data/chain/*.log | tail -n 1) && cp $log copy && mv copy $log",
        "file=data/chain/$(cat data/chain/CURRENT) && cp $file copy && mv copy $file",
        "log=$(ls data/chain/journal/* | tail -n 1) && cp $log copy && mv copy $log",
        "mv data/index gone && rm -r gone",
        "mv data/kv gone && rm -r gone",
    ]) {
        let replica = net.adopt(3, &mut net.replica(3)).await;
        net.commit(3).await;
        // Paused, so that no file comes or goes under the script.
        signal(&replica, "STOP").await;
        shell(&net.home(3).0, script).await;
        signal(&replica, "CONT").await;
        assert_eq!(exit_status(replica).await, Some(1), "{script}");
        assert_eq!(net.log_of(3).matches("while the replica ran").count(), stops, "{script}");
    }
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_table_or_segment_that_is_lost_stops_the_replica_with_the_cause() {
    for script in ["truncate -s 10 data/chain/*.sst", "rm data/chain/journal/*"] {
        let net = Net::of(1).await;
        net.commit_many(0, 1, 200_000).await;
        // A stop writes a table.
        let replica = net.adopt(0, &mut net.replica(0)).await;
        shell(&net.home(0).0, script).await;
        assert_eq!(exit_status(replica).await, Some(1), "{script}");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_chain_that_lacks_its_current_file_is_left_alone_and_an_empty_one_is_not_backed_up() {
    let net = Net::of(1).await;
    net.commit(0).await;
    net.stop(0);
    let home = net.home(0).0;
    shell(&home, "mv data/chain/CURRENT aside").await;
    for line in ["check --home node-0", "run --home node-0"] {
        net.cli(line).await.fails(1, "CURRENT is missing");
    }
    shell(&home, "mv aside data/chain/CURRENT").await;
    assert_eq!(net.cli("check --home node-0").await.json()["transactions"], 1);

    shell(&home, "mv data/chain aside && mkdir data/chain").await;
    for line in ["check --home node-0", "backup --home node-0 --out backup"] {
        net.cli(line).await.fails(1, "holds no data");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_peers_data_or_a_corrupt_mark_makes_it_rejoin_and_a_lost_mark_is_reported() {
    let net = Net::of(4).await;
    net.commit(0).await;
    // Node 0 then has votes, and is further than node 1.
    net.stop(1);
    net.commit(0).await;
    net.down();
    for (node, script, role) in [
        (1, "rm -r data && cp -R ../node-0/data .", "rejoining"),
        (2, "echo corrupt >key.used", "rejoining"),
        (0, "rm key.used", "validator"),
    ] {
        shell(&net.home(node).0, script).await;
        net.start(node).await.unwrap();
        assert_eq!(net.at(&[node]).status().await.unwrap().role, role, "{script}");
    }
    net.await_log(0, "key.used is missing or empty").await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_full_disk_stops_the_replica_with_the_cause_until_there_is_room() {
    let net = Net::of(4).await;
    let replica = net.run_limited(3, "ulimit -f 4096").await;
    let receipts = net.commit_many(0, 8, 1 << 20).await;
    finish(replica).await.fails(1, "File too large").fails(1, "free space");
    net.start(3).await.unwrap();
    assert_votes(&net, 3).await;
    net.assert_holds(&[0, 3], &receipts).await;
}

#[apply(also_on_pactus)]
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

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_older_copy_signs_nothing_even_after_a_rejoin_has_forgotten_more_votes_than_it_holds() {
    let net = Net::of(4).await;
    let home = net.home(3).0;
    // The copy then records every kind of vote, each for a high round.
    net.kill(2).unwrap();
    for _ in 0..50 {
        net.commit(3).await;
    }
    net.start(2).await.unwrap();
    net.commit(2).await;
    net.stop(3);
    shell(&home, "mv data older").await;

    for finishes_rejoining in [false, true] {
        if !finishes_rejoining {
            net.kill(2).unwrap();
        }
        net.start(3).await.unwrap();
        if finishes_rejoining {
            net.await_node(3, "rejoin", |status| status.role == "validator").await.unwrap();
            net.kill(2).unwrap();
        }
        net.stop(3);
        shell(&home, "rm -r data && cp -R older data").await;
        net.start(3).await.unwrap();
        assert_eq!(net.at(&[3]).status().await.unwrap().role, "rejoining");
        net.stop(3);
        shell(&home, "rm -r data").await;
        net.start(2).await.unwrap();
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_offline_check_passes_a_sound_database_and_finds_a_forged_certificate() {
    let net = Net::of(1).await;
    net.commit_many(0, 500, 100).await;
    net.commit(0).await;
    net.cli("check --home node-0").await.fails(1, "in use by another process");
    net.kill(0).unwrap();
    assert_eq!(net.cli("check --home node-0").await.json()["transactions"], 501);

    let forge = |mut store: &Store, _: &Index| {
        let Committed { block, mut proof } = store.block_at(Height(1))?;
        std::sync::Arc::make_mut(&mut proof.as_mut().unwrap().certificate.signatures)[0].1.0[0] ^=
            1;
        Ok(store.write(
            &[Record::Commit(Committed { block, proof })],
            None::<&VotingState>,
            Durability::Synced,
        )?)
    };
    net.home(0).with_databases(forge).unwrap();
    net.cli("check --home node-0").await.fails(1, "block 1: a signature is wrong");
    assert_eq!(net.state(0), State::Stopped);
}
