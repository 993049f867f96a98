//! What operators rely on: checks, metrics, quiet logs, and the deployment guide.

use std::{collections::BTreeSet, fs};

use suprabft_testbed::{Plan, web};

use crate::support::{
    Net, eventually,
    manual::{OPERATORS, blocks},
    run, spawn,
};

#[tokio::test]
async fn readiness_fails_with_the_reason_while_liveness_holds() {
    let net = Net::of(4).await;
    let address = net.member(0).unwrap().http_address();
    net.commit(0).await;
    net.cli(&format!("ready {address}")).await.ok();
    assert_eq!(net.log_of(0).lines().count(), 1, "{}", net.log_of(0));

    net.kill_all(&[1, 2]).unwrap();
    eventually("it is not ready", async || web::get(address, "/readyz").await.unwrap().0 == 503)
        .await;
    net.cli(&format!("ready {address}")).await.fails(1, "is unreachable");
    assert_eq!(web::get(address, "/healthz").await.unwrap().0, 200);
    assert_eq!(net.metric(0, "suprabft_ready").await, 0.0);
    let rebound =
        web::exchange(address, "GET /api/live HTTP/1.0\r\nHost: evil.example\r\n\r\n").await;
    assert!(rebound.unwrap().contains(" 403 "));
}

#[tokio::test]
async fn every_metric_in_the_alerts_and_the_dashboard_is_exported() {
    let net = Net::of(4).await;
    net.kill(2).unwrap();
    for _ in 0..4 {
        net.commit(0).await;
    }
    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.starts_with("suprabft_")).map(Into::into).collect()
    };
    let exported =
        names(&web::get(net.member(0).unwrap().http_address(), "/metrics").await.unwrap().1);
    for file in ["deploy/alerts.yml", "deploy/dashboard.json", "docs/operations.md"] {
        let named = names(&fs::read_to_string(file).unwrap());
        assert!(
            named.len() > 3 && named.is_subset(&exported),
            "{file}: {:?}",
            named.difference(&exported)
        );
    }
    assert_eq!(net.metric(0, "suprabft_transactions_total").await, 4.0);
}

/// Runs the guide's blocks in order, with loopback ports in place of the four hosts.
#[tokio::test]
async fn the_deployment_guide_takes_four_organisations_to_a_running_network() {
    // It only holds free ports and a folder.
    let net = Net::planned(&Plan::on_free_ports(4));
    net.start_all(&[]).await.unwrap();
    let mut replicas = Vec::new();
    let mut last = Vec::new();
    for block in blocks("docs/deploy.md", "Set up a network") {
        last.clear();
        for (node, name) in OPERATORS.into_iter().enumerate() {
            if block.starts_with("suprabft run") {
                replicas.push(spawn(&mut net.as_operator(node, &format!("exec {block}"))));
            } else {
                last.push(run(&mut net.as_operator(node, &block)).await.ok());
            }
            // Public keys are all that they share.
            net.send_round(node, &format!("{name}.pub"));
        }
    }
    assert!(
        replicas.len() == 4 && last.iter().all(|output| output.contains("committed")),
        "{last:?}"
    );
}
