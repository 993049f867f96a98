//! A client that finds no replica says why, and that nothing was sent.

use futures::future::join_all;
use suprabft_client::TxId;
use suprabft_testbed::Plan;

use crate::support::Net;

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_stopped_local_cluster_is_reported_without_waiting_for_it() {
    let net = Net::of(2).await;
    net.kill(1).unwrap();
    // The test would give up long before such a timeout.
    let one = net.cli("submit x --node 1 --timeout 1h").await;
    one.fails(1, "run `suprabft cluster start 1`").fails_as("unreachable");
    net.down();
    for line in ["submit x", "status", "kv get k", "watch"] {
        let all = net.cli(&format!("{line} --timeout 1h")).await;
        all.fails(1, "is stopped; run `suprabft cluster up`").fails_as("unreachable");
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_write_to_a_stopped_cluster_does_not_go_to_another_that_has_its_ports() {
    let stopped = Net::planned_with(1, &[]);
    let base_port = Some(stopped.member(0).unwrap().port);
    let other = Net::planned(&Plan { base_port, ..Plan::on_free_ports(1) });
    other.up().await.unwrap();
    stopped.cli("submit x").await.fails(1, "another cluster").fails_as("unreachable");
    assert_eq!(other.cli(&format!("tx {}", TxId::of(b"x"))).await.json()["status"], "unknown");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_port_that_is_not_for_clients_is_sent_nothing() {
    let net = Net::of(1).await;
    let member = net.member(0).unwrap();
    let mut lines = Vec::new();
    for address in [member.http_address(), member.peer_address()] {
        for line in [
            "submit x",
            "submit --lines genesis.toml",
            "kv put k v --genesis genesis.toml",
            "status",
        ] {
            lines.push(format!("{line} --endpoint {address} --timeout 3s"));
        }
    }
    for ran in join_all(lines.iter().map(|line| net.cli(line))).await {
        ran.fails(1, "nothing was sent").fails(1, "client port").fails_as("unreachable");
    }
}
