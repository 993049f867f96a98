//! Joining from a snapshot.

use std::{fs, os::unix::fs::FileExt, time::Duration};

use futures::StreamExt;
use suprabft_client::{Error, Status, Wait};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_kv::Command;
use suprabft_testbed::Plan;

use crate::{
    application::transfer,
    support::{
        Load, Net, PRUNING, bounded, copy_folder, eventually, example, exit_status, plan_with,
        shell, wires::Throttle,
    },
};

const INSTALLED: &str = "installed the snapshot";

/// With node 1 killed, a commit needs the vote of `node`.
async fn assert_votes(net: &Net, node: usize) {
    let is_ready = |status: &Status| status.role == "validator" && status.problem.is_none();
    net.await_status(node, "it is ready to vote", is_ready).await;
    net.kill(1).unwrap();
    net.commit(node).await;
    net.start(1).await.unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_new_member_joins_under_load_after_the_first_committee_has_changed() {
    let mut net = Net::with(4, PRUNING).await;
    let first = net.at(&[0]).submit("first").await.unwrap();
    net.cli("cluster remove 2").await.ok();
    net.refresh();
    net.put_and_prune(&[0, 1, 3], "colour", "blue").await;
    let load = Load::start(&net.at(&[0, 3]));
    net.cli("cluster add").await.ok();
    net.refresh();
    load.finish().await;

    assert!(net.log_of(4).contains(INSTALLED));
    net.await_value(4, "colour", "blue").await;
    assert_votes(&net, 4).await;
    let again = net.at(&[4]).submit("first").await;
    let delivered = format!("delivered, but block {} has been pruned", first.height);
    assert!(matches!(&again, Err(Error::Pruned(why)) if why.contains(&delivered)), "{again:?}");
    net.cli("proof --epoch 0 --node 4").await.ok();
    // Its results differ from nobody's.
    assert_eq!(net.at(&[4]).kv().get("colour").await.unwrap().unwrap(), "blue");
    assert!(!net.log_of(4).contains("application"));
    net.stop(4);
    net.cli("check --home node-4").await.ok();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_long_round_timeout_does_not_keep_a_replica_from_joining_a_busy_chain() {
    let net = Net::with(4, &[PRUNING, &[("round_timeout", "5s")]].concat()).await;
    net.put_and_prune(&[0, 1, 2, 3], "colour", "blue").await;
    let load = Load::start(&net.at(&[0]));
    net.stop(3);
    shell(&net.home(3).0, "rm -r data/kv").await;
    net.start(3).await.unwrap();
    net.await_log(3, INSTALLED).await;
    load.finish().await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_validator_that_is_far_behind_or_has_lost_any_of_its_data_comes_back_unaided() {
    let net = Net::with(4, PRUNING).await;
    for (joins, loss) in
        (1..).zip(["true", "rm -r data", "rm -r data/kv", "rm -r data/index", "rm -r data/results"])
    {
        let value = joins.to_string();
        let is_behind = joins <= 2;
        if is_behind {
            net.kill(3).unwrap();
        }
        net.put_and_prune(if is_behind { &[0, 1, 2] } else { &[0, 1, 2, 3] }, "n", &value).await;
        net.stop(3);
        shell(&net.home(3).0, loss).await;
        net.start(3).await.unwrap();
        eventually(loss, async || net.log_of(3).matches(INSTALLED).count() >= joins).await;
        net.await_value(3, "n", &value).await;
        assert_votes(&net, 3).await;
    }
    assert_eq!(net.ask(0).await.unwrap().accused, [""; 0]);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_chain_that_waits_for_the_straggler_goes_on_and_what_that_had_accepted_commits() {
    let net = Net::with(4, PRUNING).await;
    net.cli("cluster partition 3").await.ok();
    let put = Command::Put("accepted".into(), "before".into()).to_transaction();
    net.at(&[3]).submit_no_wait(put).await.unwrap();
    net.kill(3).unwrap();
    net.heal().await.unwrap();
    // It cannot vote in an epoch that it does not know.
    let change = net.draft(|validators| validators[3].weight.0 = 1).await.unwrap();
    net.at(&[0]).submit_change(&change).await.unwrap();
    net.put_and_prune(&[0, 1, 2], "colour", "blue").await;
    net.kill(2).unwrap();

    net.start(3).await.unwrap();
    net.await_value(0, "accepted", "before").await;
    net.await_value(3, "colour", "blue").await;
}

/// Each asks the other for a snapshot too, and that one must let go of its databases to install its
/// own.
#[apply(also_on_pactus)]
#[tokio::test]
async fn validators_that_join_at_the_same_time_all_come_back() {
    let net = Net::planned(&Plan { weights: vec![4, 4, 1, 1, 1], ..plan_with(5, PRUNING) });
    net.start_all(&[0, 1]).await.unwrap();
    net.put_and_prune(&[0, 1], "colour", "blue").await;
    net.start_all(&[2, 3, 4]).await.unwrap();
    for node in 2..5 {
        net.await_value(node, "colour", "blue").await;
        assert_eq!(net.log_of(node).matches(INSTALLED).count(), 1);
    }
}

async fn put_megabytes(net: &Net, megabytes: usize) {
    let put = |key: usize| Command::Put(key.to_string().into(), vec![key as u8; 50_000].into());
    let puts = futures::stream::iter(0..20 * megabytes).map(move |key| put(key).to_transaction());
    let answers = net.at(&[0]).submit_stream(puts, Wait::Committed);
    assert_eq!(bounded(answers.map(Result::unwrap).count()).await, 20 * megabytes);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_has_the_blocks_long_before_the_chunks_keeps_its_snapshot() {
    const BYTES_PER_SECOND: u32 = 500_000;
    let mut net = Net::planned_with(4, PRUNING);
    net.0.cluster.direct = true;
    net.up().await.unwrap();
    put_megabytes(&net, 8).await;
    net.put_and_prune(&[0, 1, 2, 3], "colour", "blue").await;
    net.stop(3);
    shell(&net.home(3).0, "rm -r data/kv").await;
    for peer in 0..3 {
        let address = net.member(peer).unwrap().peer_address();
        net.redirect(3, peer, Throttle::before(address, BYTES_PER_SECOND).await.address);
    }
    net.start(3).await.unwrap();
    net.await_value(3, "colour", "blue").await;
    assert_eq!(net.log_of(3).matches("fetching a snapshot").count(), 1);
}

/// Overwrites the snapshot that the replica serves, which is in a file without a name.
async fn make_it_lie(net: &Net, node: usize) {
    net.await_log(node, "made a snapshot").await;
    let pid = net.status().await[node].pid.unwrap();
    for file in fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten() {
        let target = fs::read_link(file.path()).unwrap_or_default();
        if target.parent() == Some(&net.home(node).data()) && !target.exists() {
            let file = fs::File::options().write(true).open(file.path()).unwrap();
            file.write_all_at(&vec![1; file.metadata().unwrap().len() as usize], 0).unwrap();
        }
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_download_shows_its_progress_resumes_after_a_kill_and_outlasts_lying_and_vanishing_servers()
 {
    let net = Net::with(4, PRUNING).await;
    net.kill(3).unwrap();
    put_megabytes(&net, 30).await;
    net.put_and_prune(&[0, 1, 2], "colour", "blue").await;
    net.delay(Duration::from_millis(100)).await.unwrap();
    net.start(3).await.unwrap();
    let has_some = |status: &Status| {
        let says_so = status.problem.as_ref().is_some_and(|it| it.contains("chunks"));
        says_so && status.snapshot.is_some_and(|it| it.fetched_chunks >= 3)
    };
    net.await_status(3, "it has some chunks", has_some).await;
    net.kill(3).unwrap();
    assert!(!net.log_of(3).contains("installing"));

    make_it_lie(&net, 0).await;
    net.await_log(2, "made a snapshot").await;
    net.start(3).await.unwrap();
    net.await_log(3, "has sent a false chunk").await;
    net.kill(1).unwrap();
    net.heal().await.unwrap();
    net.await_value(3, "colour", "blue").await;
    assert_eq!(net.at(&[3]).kv().get_local("599").await.unwrap().unwrap(), vec![87; 50_000]);

    let log = net.log_of(3);
    let fetches = log.lines().filter(|line| line.contains("fetching a snapshot"));
    let number = |line: &str, name: &str| {
        let word = line.split(' ').find_map(|word| word.strip_prefix(name));
        word.unwrap().parse::<u64>().unwrap()
    };
    let [first, second] = Vec::from_iter(fetches)[..] else { panic!("{log}") };
    assert_eq!(number(first, "height="), number(second, "height="));
    assert!(number(second, "missing=") + 3 <= number(first, "missing="));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_validators_word_is_not_enough_and_the_ledger_example_joins_once_two_agree() {
    let mut net = Net::planned_with(4, PRUNING);
    // With the key-value store, it diverges from the others, and signs no snapshot.
    net.start(0).await.unwrap();
    net.0.cluster.replica_program = Some(example("ledger"));
    net.start_all(&[1, 2, 3]).await.unwrap();
    let [alice, bob] = [(); 2].map(|()| SecretKey::generate());
    let (receipt, _) = net.at(&[1]).execute(transfer(&alice, &bob, 30, 0)).await.unwrap();
    net.await_pruned(&[1, 2, 3], receipt.height + 2).await;

    net.stop(2);
    net.stop(3);
    shell(&net.home(3).0, "rm ledger").await;
    net.start(3).await.unwrap();
    net.await_problem(3, "node-0 has none to give").await;
    net.start(2).await.unwrap();
    net.await_log(3, INSTALLED).await;
    for _restart in 0..2 {
        let balance = net.at(&[3]).query(bob.public().0.to_vec()).await;
        assert_eq!(balance.unwrap().unwrap(), "130");
        net.kill(3).unwrap();
        net.start(3).await.unwrap();
    }
    assert_eq!(net.log_of(3).matches(INSTALLED).count(), 1);
    let differs = |warning: &String| warning.contains("application of node-0 differs");
    net.await_status(3, "it sees who differs", |status| status.warnings.iter().any(differs)).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_application_without_snapshots_is_told_so() {
    let mut net = Net::with(4, PRUNING).await;
    net.put_and_prune(&[0, 1, 2, 3], "colour", "blue").await;
    net.stop(3);
    net.0.cluster.replica_program = Some(example("every_item"));
    let refusal = net.start(3).await.unwrap_err().to_string();
    assert!(refusal.contains("does not support snapshots"), "{refusal}");

    fs::remove_dir_all(net.home(3).data()).unwrap();
    net.start(3).await.unwrap();
    net.await_problem(3, "its application does not support snapshots").await;
}

#[tokio::test]
#[ignore = "long"]
async fn an_installation_that_is_cut_short_at_any_step_is_finished_without_a_peer() {
    let net = Net::planned_with(4, PRUNING);
    net.set(3, "retain", "all").unwrap();
    net.up().await.unwrap();
    net.commit(3).await;
    net.stop(3);
    net.put_and_prune(&[0, 1, 2], "colour", "blue").await;
    // An archive sets its blocks aside first, so this stops it with the whole snapshot fetched.
    let (data, fetched) = (net.home(3).data(), net.dir.join("fetched"));
    fs::write(data.join("before-snapshot"), "").unwrap();
    assert_eq!(exit_status(net.replica(3).kill_on_drop(true).spawn().unwrap()).await, Some(1));
    fs::remove_file(data.join("before-snapshot")).unwrap();
    net.down();
    fs::rename(&data, &fetched).unwrap();

    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let work = memory.path().join("data");
    std::os::unix::fs::symlink(&work, &data).unwrap();
    let mut interrupted = 0;
    for (step, fault) in (1..).zip(["CRASH_AT", "FULL_AT"].into_iter().cycle()) {
        _ = fs::remove_dir_all(&work);
        copy_folder(&fetched, &work);
        fs::write(net.log(3), "").unwrap();
        fs::write(net.dir.join("synced"), "").unwrap();
        let mut replica = net.replica(3);
        net.on_faulty_system(&mut replica).env(fault, step.to_string());
        let mut replica = replica.kill_on_drop(true).spawn().unwrap();
        let has_started = || net.log_of(3).contains("started");
        eventually("it ends", async || has_started() || replica.try_wait().unwrap().is_some())
            .await;
        _ = replica.kill().await;
        let was_whole = has_started();
        if net.log_of(3).contains("installing") {
            interrupted += 1;
            println!("{fault}={step}");
            net.start(3).await.unwrap();
            net.await_value(3, "colour", "blue").await;
            net.kill(3).unwrap();
            net.cli("backup --verify node-3/data/before-snapshot-1").await.ok();
        }
        if was_whole {
            break;
        }
    }
    assert!(interrupted > 10, "the faults miss it");

    // A power cut must not take a chunk once the old data is given up.
    let synced = fs::read_to_string(net.dir.join("synced")).unwrap();
    let (before_any_change, _) = synced.split_once("before-snapshot").unwrap();
    for file in fs::read_dir(fetched.join("snapshot")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        assert!(before_any_change.contains(&format!("snapshot/{name}\n")), "{name}: {synced}");
    }
}
