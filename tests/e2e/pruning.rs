//! `retain`, and a disk that fills.

use std::{fs, pin::pin, time::Duration};

use futures::{StreamExt, TryStreamExt};
use suprabft_client::{BlockRef, Error, Verdict, Wait};
use suprabft_proto::{EARLIEST_HEIGHT, GetBlocksRequest, SubscribeRequest};
use suprabft_testbed::Plan;
use tonic::Code;

use crate::support::{Load, Net, PRUNING, bounded, eventually, example, fresh};

const ALL: [usize; 4] = [0, 1, 2, 3];

#[apply(also_on_pactus)]
#[tokio::test]
async fn whatever_is_asked_about_a_pruned_block_says_so_and_an_archive_still_answers() {
    let net = Net::planned_with(4, PRUNING);
    net.set(3, "retain", "all").unwrap();
    net.up().await.unwrap();
    let change = net.draft(|validators| validators[0].weight.0 = 2).await.unwrap();
    net.at(&[0]).submit_change(&change).await.unwrap();
    let (old, outcome) = net.at(&[0]).execute("old").await.unwrap();
    net.await_pruned(&[0, 1, 2], old.height + 1).await;

    let (id, height) = (old.id, old.height);
    for request in [
        format!("block {height}"),
        format!("block {}", old.block),
        format!("watch --from {height} --to {height}"),
        format!("tx {id}"),
        format!("proof {id}"),
        format!("proof --block {height}"),
        "submit old".into(),
    ] {
        let refusal = net.cli(&format!("{request} --node 0")).await.fails_as("pruned");
        assert!(refusal["message"].as_str().unwrap().contains("pruned"), "{refusal}");
        net.cli(&request).await.ok();
    }
    net.cli("proof --epoch 0 --node 0").await.ok();
    let mut answers =
        net.at(&[0, 1]).submit_stream(futures::stream::iter(["old".into()]), Wait::Committed);
    let verdict = answers.next().await.unwrap().unwrap().verdict;
    assert!(matches!(verdict, Verdict::Pruned(why) if why.contains("has been delivered, but")));
    let line = net.cli_with_input("submit --lines - --node 0", "old\n".into()).await.json();
    assert_eq!(line["status"], "pruned");
    assert_eq!(net.probe(0, &format!("/api/find/{height}")).await.unwrap().0, 410);

    let request = GetBlocksRequest { from: 1, to: u64::MAX, prove: false };
    let mut parts = net.rpc(0).await.get_blocks(request).await.unwrap().into_inner();
    let refusal = parts.message().await.unwrap_err();
    let earliest = refusal.metadata().get(EARLIEST_HEIGHT).unwrap().to_str().unwrap();
    assert!(refusal.code() == Code::OutOfRange && earliest.parse::<u64>().unwrap() > height);

    net.await_status(3, "it knows who prunes", |status| {
        status.earliest_height == 0 && status.peers.iter().all(|it| it.earliest_height > height)
    })
    .await;
    assert_eq!(outcome, Ok("".into()));
    net.stop(3);
    let pruned_only = net.client_of(&[0]).unwrap().timeout(Duration::from_secs(3));
    let outcomes = pruned_only.witnesses(&net.endpoints()[..3]).build().unwrap();
    assert!(matches!(outcomes.outcomes(&[old]).await, Err(Error::Pruned(_))));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_is_behind_catches_up_from_the_archive_and_needs_no_snapshot() {
    let net = Net::planned_with(4, PRUNING);
    net.set(0, "retain", "all").unwrap();
    net.up().await.unwrap();
    net.kill(3).unwrap();
    net.put_and_prune(&[1, 2], "colour", "blue").await;
    net.start(3).await.unwrap();
    net.await_value(3, "colour", "blue").await;
    assert!(!net.log_of(3).contains("snapshot"));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn space_returns_by_time_and_by_size_and_the_state_lasts_through_a_kill() {
    const LIMIT: u64 = 16_000_000;
    for retain in ["2s", "12MB"] {
        let net = Net::with(1, &[("idle_interval", "200ms")]).await;
        net.at(&[0]).kv().put("colour", "blue").await.unwrap();
        net.commit_many(0, 800, 100_000).await;
        assert!(net.disk_use(0) > 5 * LIMIT);
        net.set(0, "retain", retain).unwrap();
        let chain = net.home(0).data().join("chain");
        eventually("space returns", async || suprabft_testbed::allocated(&chain) < LIMIT).await;
        if retain == "12MB" {
            net.commit_many(0, 200, 100_000).await;
            let recent = net.commit_many(0, 20, 100_000).await[0].height;
            eventually("it stays small", async || suprabft_testbed::allocated(&chain) < LIMIT)
                .await;
            net.at(&[0]).block(BlockRef::Height(recent)).await.expect("it has pruned too much");
        }

        net.kill(0).unwrap();
        assert!(net.cli("check --home node-0").await.json()["earliest_height"].as_u64() > Some(1));
        net.start(0).await.unwrap();
        assert_eq!(net.at(&[0]).kv().get("colour").await.unwrap().unwrap(), "blue");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_subscriber_that_falls_behind_the_prune_height_gets_an_error_and_no_gap() {
    let net = Net::with(1, PRUNING).await;
    let from = net.commit(0).await.height + 1;
    let subscription =
        net.rpc(0).await.subscribe(SubscribeRequest { from, prove: false, filter: None }).await;
    let mut parts = subscription.unwrap().into_inner();
    // Far more than its connection buffers.
    let receipts = net.commit_many(0, 400, 100_000).await;
    net.await_pruned(&[0], receipts.last().unwrap().height).await;

    let mut next = from;
    let refusal = loop {
        match bounded(parts.message()).await {
            Ok(part) => {
                if let Some(header) = part.unwrap().header {
                    assert_eq!(header.height, next);
                    next += 1;
                }
            }
            Err(status) => break status,
        }
    };
    assert_eq!(refusal.code(), Code::OutOfRange, "{refusal}");
    let late = pin!(net.at(&[0]).subscribe(next)).try_next().await;
    assert!(matches!(late, Err(Error::Pruned(_))), "{late:?}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn nothing_is_pruned_that_the_application_has_not_stored() {
    let mut net = Net::planned_with(1, PRUNING);
    net.0.cluster.replica_program = Some(example("every_item"));
    net.up().await.unwrap();
    let first = net.commit(0).await;
    let warns = |warning: &String| warning.contains("nothing more is pruned");
    net.await_status(0, "it warns", |status| status.warnings.iter().any(warns)).await;
    net.kill(0).unwrap();
    net.start(0).await.unwrap();
    net.assert_holds(&[0], &[first]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_log_of_a_local_cluster_is_rotated() {
    let net = Net::with(1, &[("retain", "4MB"), ("log", "info,suprabft_node=trace")]).await;
    let load = Load::start(&net.at(&[0]));
    let old = net.log(0).with_added_extension("old");
    eventually("the first lines are gone", async || {
        fs::read_to_string(&old).is_ok_and(|log| !log.contains("started"))
    })
    .await;
    load.finish().await;
    assert!(net.cli("cluster logs 0").await.ok().len() > fs::read(old).unwrap().len());
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_disk_that_is_nearly_full_brings_a_warning_and_then_refusals_while_it_votes_and_prunes() {
    let net = Net::with(4, PRUNING).await;
    eventually("it has looked", async || net.metric(0, "suprabft_disk_free_bytes").await > 0.0)
        .await;
    let free = net.metric(0, "suprabft_disk_free_bytes").await as u64;
    net.set(0, "min_free_space", &format!("{}B", free / 4 * 3)).unwrap();
    let warns = |warning: &String| warning.contains("running out of space");
    net.await_status(0, "it warns", |it| it.warnings.iter().any(warns) && it.problem.is_none())
        .await;
    net.commit(0).await;

    net.set(0, "min_free_space", &format!("{}B", 2 * free)).unwrap();
    net.await_problem(0, "disk is nearly full").await;
    net.cli("submit more --node 0 --timeout 1s").await.fails(1, "disk is nearly full");
    net.kill(3).unwrap();
    let receipt = net.at(&[0, 1]).submit(fresh(16)).await.unwrap();
    net.await_pruned(&[0], receipt.height).await;

    net.set(0, "min_free_space", "0B").unwrap();
    net.commit(0).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_backup_of_a_pruned_replica_holds_its_state_and_is_restored_without_any_peer() {
    let mut net = Net::with(1, PRUNING).await;
    net.put_and_prune(&[0], "colour", "blue").await;
    let load = Load::start(&net.at(&[0]));
    load.advances().await;
    net.cli("backup --home node-0 --out running").await.ok();
    load.finish().await;
    net.stop(0);
    net.cli("backup --home node-0 --out stopped").await.ok();

    for backup in ["stopped", "running"] {
        let verified = net.cli(&format!("backup --verify {backup}")).await.json();
        assert!(verified["earliest_height"].as_u64() > Some(1));
    }
    net.cli("restore --home node-0 --from running").await.ok();
    net.recover("").await;
    assert_eq!(net.at(&[0]).kv().get("colour").await.unwrap().unwrap(), "blue");

    fs::remove_dir_all(net.dir.join("stopped/kv")).unwrap();
    net.cli("backup --verify stopped").await.fails(1, "it lacks kv/");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn pruned_replicas_recover_from_backups_of_different_ages() {
    let mut net = Net::with(4, PRUNING).await;
    for node in ALL {
        net.put_and_prune(&ALL, "backups", &node.to_string()).await;
        net.cli(&format!("backup --home node-{node} --out backup-{node}")).await.ok();
    }
    net.down();
    for node in ALL {
        net.cli(&format!("restore --home node-{node} --from backup-{node}")).await.ok();
    }
    net.recover("").await;
    net.kill(3).unwrap();
    for node in [0, 1, 2] {
        net.await_value(node, "backups", "3").await;
        net.commit(node).await;
    }

    // One that was left out of a second recovery is too far behind to follow by blocks.
    net.put_and_prune(&[0, 1, 2], "colour", "blue").await;
    net.recover("--keep 0,1,2").await;
    net.put_and_prune(&[0, 1, 2], "colour", "green").await;
    net.cli("cluster add").await.ok();
    net.refresh();
    net.await_value(4, "colour", "green").await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_retain_that_could_be_misread_is_refused() {
    let net = Net::planned(&Plan::on_free_ports(1));
    for value in ["50", "50M", "0s", "soon"] {
        net.cli(&format!("run --home node-0 --set retain={value}")).await.fails(1, "retain");
    }
}
