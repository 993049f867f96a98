//! A running replica's journal: its syncs, and a kill or a full disk at any step.

use std::{collections::BTreeSet, fs, time::Duration};

use suprabft_client::{Bytes, Client};

use crate::support::{Load, Net, eventually, exit_status};

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_vote_and_its_batches_take_one_sync() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_on_faulty_system(0).await;
    let syncs_of_the_chain = || {
        let synced = fs::read_to_string(net.dir.join("synced")).unwrap();
        synced.lines().filter(|path| path.contains("/chain/")).count() as f64
    };
    let at_the_start = syncs_of_the_chain();
    net.commit_many(0, 5000, 512).await;
    // In this order, so that a write in between cannot count against it.
    let syncs = syncs_of_the_chain() - at_the_start;
    let synced_writes = net.metric(0, "suprabft_sync_seconds_count").await;
    assert!(syncs > 0.0 && syncs <= synced_writes + 1.0, "{syncs} for {synced_writes} writes");
}

/// Puts ever higher numbers until one is not confirmed. Returns the last that was.
async fn count_up(client: &Client, from: u64) -> u64 {
    for number in from + 1.. {
        let mut value = number.to_be_bytes().to_vec();
        value.resize(60_000, 0);
        if client.kv().put("count", value).await.is_err() {
            return number - 1;
        }
    }
    unreachable!()
}

#[tokio::test]
#[ignore = "long"]
async fn a_kill_or_a_full_disk_while_it_writes_and_prunes_loses_nothing_that_was_confirmed() {
    // So little that segments begin and go all the time.
    let net = Net::planned_with(1, &[("retain", "1MB")]);
    let number_in = |value: Bytes| u64::from_be_bytes(*value.first_chunk().unwrap());
    let impatient =
        net.client_of(&[0]).unwrap().timeout(Duration::from_millis(500)).build().unwrap();
    let mut confirmed = 0;
    for (step, fault) in (60..400).step_by(17).zip(["CRASH_AT", "FULL_AT"].into_iter().cycle()) {
        let mut replica = net.replica(0);
        net.on_faulty_system(&mut replica).env(fault, step.to_string());
        let mut replica = replica.kill_on_drop(true).spawn().unwrap();
        eventually("it is struck", async || {
            confirmed = count_up(&impatient, confirmed).await;
            replica.try_wait().unwrap().is_some()
        })
        .await;

        net.start(0).await.unwrap();
        let found = net.at(&[0]).kv().get("count").await.unwrap().map_or(0, number_in);
        assert!(found >= confirmed, "{fault}={step} has lost puts {found} to {confirmed}");
        net.stop(0);
        net.cli("check --home node-0").await.ok();
    }
    assert!(confirmed > 100);
    net.start(0).await.unwrap();
    assert!(net.at(&[0]).status().await.unwrap().earliest_height > 100);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_lost_segment_stops_the_replica_with_the_cause() {
    let net = Net::of(1).await;
    net.commit_many(0, 40, 1 << 20).await;
    let load = Load::start(&net.at(&[0]));
    load.advances().await;
    load.finish().await;
    fs::remove_file(net.home(0).data().join("chain/journal/000000001.frames")).unwrap();
    net.await_log(0, "000000001.frames was removed or cut short while the replica ran").await;
}

/// The offsets in a segment that never reached the disk, from the `calls` that `faulty_system` lists.
/// As on Linux, a sync that fails leaves its pages readable and clean, so no later sync writes them.
fn never_stored(calls: &str) -> BTreeSet<usize> {
    let (mut dirty, mut lost) = (BTreeSet::new(), BTreeSet::new());
    for call in calls.lines() {
        match call.split_once(' ') {
            Some((offset, size)) => {
                let offset: usize = offset.parse().unwrap();
                dirty.extend(offset..offset + size.parse::<usize>().unwrap());
            }
            None if call == "failed" => lost.append(&mut dirty),
            None => lost = &lost - &std::mem::take(&mut dirty),
        }
    }
    lost
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_power_cut_loses_nothing_that_was_confirmed_after_a_failed_sync_and_a_restart() {
    let net = Net::planned_with(1, &[("idle_interval", "200ms")]);
    let (calls, failing) = (net.dir.join("journal-calls"), net.dir.join("fail-syncs"));
    fs::write(&calls, "").unwrap();
    let replica = net.run_on_faulty_system(0).await;
    let before = net.commit(0).await;
    fs::write(&failing, "").unwrap();
    assert_eq!(exit_status(replica).await, Some(1));
    assert!(!never_stored(&fs::read_to_string(&calls).unwrap()).is_empty());

    fs::remove_file(failing).unwrap();
    let mut replica = net.run_on_faulty_system(0).await;
    let after = net.commit(0).await;
    replica.kill().await.unwrap();
    let segment = net.home(0).data().join("chain/journal/000000001.frames");
    let mut bytes = fs::read(&segment).unwrap();
    let lost = never_stored(&fs::read_to_string(&calls).unwrap());
    for offset in lost.range(..bytes.len()) {
        bytes[*offset] = 0;
    }
    fs::write(segment, bytes).unwrap();

    net.start(0).await.unwrap();
    assert_eq!(net.at(&[0]).status().await.unwrap().role, "validator");
    net.assert_holds(&[0], &[before, after]).await;
}
