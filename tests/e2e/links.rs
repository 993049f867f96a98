//! Partitions, delay and moving addresses, on the real connections.

use std::{
    fs,
    net::TcpListener,
    time::{Duration, Instant},
};

use crate::support::Net;

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_even_partition_of_any_kind_stops_commits_until_it_heals() {
    let net = Net::of(4).await;
    for kind in ["", " --silent", " --one-way --silent"] {
        net.commit(0).await;
        net.cli(&format!("cluster partition 0,1/2,3{kind}")).await.ok();
        net.cli(&format!("submit {} --node 3 --timeout 2s", kind.len()))
            .await
            .fails(1, "there is no quorum");
        // Silenced connections stay dead, so this needs new ones.
        net.cli("cluster heal").await.ok();
        net.commit(3).await;
    }
    net.cli("cluster partition 0,1,2,3").await.fails(1, "separates nobody");
    net.cli("cluster partition 0/9").await.fails(1, "there is no node 9");
    net.cli("cluster partition 0-1").await.fails(2, "like 0,1/2,3");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_heal_shows_the_status_only_once_the_links_have_had_their_second_to_return() {
    let net = Net::of(2).await;
    net.cli("cluster partition 0/1").await.ok();
    net.await_node(0, "miss its peer", |status| status.problem.is_some()).await.unwrap();
    let began = Instant::now();
    let shown = net.cli("cluster heal").await.json();
    let is_repaired =
        shown["nodes"].as_array().unwrap().iter().all(|node| node["problem"].is_null());
    assert!(is_repaired || began.elapsed() >= Duration::from_secs(1), "{shown}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_minority_is_left_behind_and_its_clients_fail_over() {
    let net = Net::of(4).await;
    net.cli("cluster partition 0").await.ok();
    let receipt = net.at(&[0, 1]).submit("through another").await.unwrap();
    assert!(net.ask(0).await.unwrap().height < receipt.height);
    net.heal().await.unwrap();
    net.assert_holds(&[0, 1], &[receipt, net.commit(0).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn bulk_data_on_a_slow_link_is_not_capped_by_windows_and_makes_no_vote_late() {
    let net = Net::with(4, &[("round_timeout", "10s")]).await;
    net.cli("cluster delay 100ms").await.ok();
    let began = Instant::now();
    net.commit(0).await;
    assert!(began.elapsed().as_millis() >= 300);
    // With HTTP/2's default window, one round's share of this alone would outlast the timer.
    net.commit_many(0, 48, 1 << 20).await;
    // A machine that starves the relay drops every link, and rounds then end for another cause.
    assert_eq!(net.metric(1, r#"suprabft_timeouts_total{cause="timer"}"#).await, 0.0);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_peer_that_moves_is_found_by_its_new_address_without_a_restart() {
    let mut net = Net::planned(&suprabft_testbed::Plan::on_free_ports(2));
    net.0.cluster.direct = true;
    net.up().await.unwrap();
    net.commit(0).await;
    let old = net.member(1).unwrap().peer_address();
    let spare = TcpListener::bind("127.0.0.2:0").unwrap().local_addr().unwrap();
    let rewrite = |node, to: &str| {
        let path = net.home(node).config();
        fs::write(&path, fs::read_to_string(&path).unwrap().replace(&old.to_string(), to)).unwrap();
    };
    net.stop(1);
    rewrite(1, &spare.to_string());
    net.start(1).await.unwrap();
    net.await_node(0, "miss it", |s| {
        s.problem.as_ref().is_some_and(|p| p.contains("cannot be dialled"))
    })
    .await
    .unwrap();
    rewrite(0, &spare.to_string());
    net.commit(0).await;
}
