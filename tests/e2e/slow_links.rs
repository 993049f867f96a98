//! Links that carry few bytes a second.

use std::{fs, time::Duration};

use suprabft_client::{BlockRef, Client};
use suprabft_testbed::Plan;

use crate::support::{LIMIT, Net, fresh, wires::Throttle};

const SLOW_LINK: u32 = 300_000;

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_megabyte_commits_over_links_that_take_longer_for_it_than_a_ping_may() {
    let mut net = Net::planned_with(4, &[]);
    net.0.cluster.direct = true;
    for peer in 0..4 {
        let address =
            Throttle::before(net.member(peer).unwrap().peer_address(), SLOW_LINK).await.address;
        for node in (0..4).filter(|node| *node != peer) {
            net.redirect(node, peer, address);
        }
    }
    net.up().await.unwrap();
    let receipt = net.at(&[0]).submit(fresh(1_000_000)).await.unwrap();
    net.assert_holds(&[0, 1, 2, 3], &[receipt]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_client_on_a_slow_link_gets_a_megabyte_to_a_replica_and_back() {
    let net = Net::of(2).await;
    let mut endpoints = Vec::new();
    for node in 0..2 {
        let address = ([127, 0, 0, 1], net.member(node).unwrap().port).into();
        endpoints.push(Throttle::before(address, SLOW_LINK).await.address.to_string());
    }
    let (client, data) =
        (Client::builder(endpoints).timeout(LIMIT).build().unwrap(), fresh(1_000_000));
    let receipt = client.submit(data.clone()).await.unwrap();
    assert!(
        client.block(BlockRef::Height(receipt.height)).await.unwrap().transactions[0].data == data
    );
}

/// Node 0 is a quorum alone. Node 1 has yet to start, and will hear from it through a throttle.
async fn with_laggard(batches: usize, bytes: usize, bytes_per_second: u32) -> (Net, Throttle) {
    let settings = vec![("round_timeout".into(), "200ms".into())];
    let mut net = Net::planned(&Plan { weights: vec![10, 1], settings, ..Plan::on_free_ports(2) });
    net.0.cluster.direct = true;
    let throttle = Throttle::before(net.member(1).unwrap().peer_address(), bytes_per_second).await;
    net.redirect(0, 1, throttle.address);
    net.start(0).await.unwrap();
    let client = net.at(&[0]);
    for _ in 0..batches {
        client.submit(fresh(bytes)).await.unwrap();
    }
    (net, throttle)
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_has_asked_again_and_again_is_not_buried_in_copies() {
    // More than it asks for at once, and more than the link's buffers hold.
    const BATCHES: usize = 140;
    const BYTES: usize = 250_000;
    /// It asks ten times a second.
    const ASKING_TIME: Duration = Duration::from_secs(3);
    let (net, throttle) = with_laggard(BATCHES, BYTES, 30_000_000).await;
    let top = net.commit(0).await.height;
    // After a restart, the batches are in no cache of its own.
    let _replica = net.run_on_faulty_system(0).await;
    fs::write(net.dir.join("stall-reads"), "").unwrap();
    net.start(1).await.unwrap();
    tokio::time::sleep(ASKING_TIME).await;
    fs::remove_file(net.dir.join("stall-reads")).unwrap();

    net.await_node(1, "catch up", |status| status.height >= top).await.unwrap();
    let copies = throttle.bytes_carried() as f64 / (BATCHES * BYTES) as f64;
    assert!(copies < 2.5, "each batch was sent {copies} times");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_that_waits_for_one_large_block_does_not_say_that_the_chain_has_stalled() {
    let (net, _throttle) = with_laggard(1, 1_000_000, 10_000).await;
    net.start(1).await.unwrap();
    let lags = |problem: &String| problem.contains("catching up, at height");
    net.await_node(1, "say that it lags", |status| status.problem.iter().any(lags)).await.unwrap();
}
