//! What operators rely on: checks, metrics, quiet logs, and the deployment guide.

use std::{collections::BTreeSet, fs, path::Path};

use suprabft_testbed::{Plan, web};
use tokio::process::Command;

use crate::support::{BINARY, Net, eventually, run, spawn};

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
    const NAMES: [&str; 4] = ["alice", "bob", "carol", "dave"];
    // It only holds free ports and a folder.
    let net = Net::planned(&Plan::on_free_ports(4));
    net.start_all(&[]).await.unwrap();
    let guide = fs::read_to_string("docs/deploy.md").unwrap();
    let set_up = guide.split("\n## ").find(|section| section.starts_with("Set up")).unwrap();
    let path = format!(
        "{}:{}",
        Path::new(BINARY).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let shell = |node: usize, script: &str| {
        let (member, folder, mut command) =
            (net.member(node).unwrap(), net.dir.join(NAMES[node]), Command::new("bash"));
        let localise = |script: String, (at, name)| {
            script.replace(
                &format!("{name}.example:7101"),
                &net.member(at).unwrap().peer_address().to_string(),
            )
        };
        let script = NAMES.into_iter().enumerate().fold(script.to_owned(), localise);
        fs::create_dir_all(&folder).unwrap();
        command
            .args(["-euc", &script.replace("http://127.0.0.1:7100", &member.endpoint())])
            .current_dir(folder);
        command
            .env("PATH", &path)
            .env("ME", NAMES[node])
            .env("SUPRABFT_CLIENT_LISTEN", format!("127.0.0.1:{}", member.port));
        command
            .env("SUPRABFT_PEER_LISTEN", member.peer_address().to_string())
            .env("SUPRABFT_HTTP_LISTEN", member.http_address().to_string());
        command
    };
    let (mut replicas, mut last) = (Vec::new(), Vec::new());
    for block in set_up.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
        last.clear();
        for node in 0..4 {
            if block.starts_with("suprabft run") {
                replicas.push(spawn(&mut shell(node, &format!("exec {block}"))));
            } else {
                last.push(run(&mut shell(node, block)).await.ok());
            }
        }
        // Public keys are all that they share.
        for (from, to) in NAMES
            .iter()
            .flat_map(|from| NAMES.map(|to| (from, to)))
            .filter(|(from, to)| *from != to)
        {
            fs::copy(
                net.dir.join(format!("{from}/{from}.pub")),
                net.dir.join(format!("{to}/{from}.pub")),
            )
            .unwrap();
        }
    }
    assert!(
        replicas.len() == 4 && last.iter().all(|output| output.contains("committed")),
        "{last:?}"
    );
}
