//! What operators rely on: checks, metrics, quiet logs, and the deployment guide.

use std::{collections::BTreeSet, fs};

use suprabft_proto::{
    GetBlockRequest, GetStatusRequest, SubscribeRequest, get_block_request::Block,
};
use suprabft_testbed::{Plan, web};

use crate::{
    json::http::{call, call_port, get},
    support::{
        Net, eventually,
        manual::{OPERATORS, blocks},
        run, spawn,
    },
};

#[apply(also_on_pactus)]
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
    let rebound = call_port(address.port(), "GET /api/live\nHost: evil.example", "").await;
    assert_eq!(rebound.code, 403);
}

#[apply(also_on_pactus)]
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

async fn calls(net: &Net, protocol: &str, method: &str, result: &str) -> f64 {
    let labels = format!(r#"result="{result}",protocol="{protocol}",method="{method}""#);
    net.metric(0, &format!("suprabft_client_calls_total{{{labels}}}")).await
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn calls_are_counted_by_method_and_result_and_timed() {
    let net = Net::of(1).await;
    call(&net, "PUT /v1/kv/a/b", "v").await.json(200);
    get(&net, "/v1/kv/c").await.json(404);
    get(&net, "/v1/kv/d").await.json(404);
    net.commit(0).await;
    let mut rpc = net.rpc(0).await;
    let early = GetBlockRequest { block: Some(Block::Height(u64::MAX)), prove: false };
    rpc.get_block(early).await.unwrap_err();
    drop(rpc.subscribe(SubscribeRequest::default()).await.unwrap());

    assert_eq!(calls(&net, "json", "PUT /v1/kv/{key}", "200").await, 1.0);
    assert_eq!(calls(&net, "json", "GET /v1/kv/{key}", "404").await, 2.0);
    assert_eq!(calls(&net, "grpc", "Submit", "Ok").await, 1.0);
    assert_eq!(calls(&net, "grpc", "GetBlock", "OutOfRange").await, 1.0);
    let has_left = async || calls(&net, "grpc", "Subscribe", "Cancelled").await == 1.0;
    eventually("the subscriber has left", has_left).await;
    let submit = r#"{protocol="grpc",method="Submit"}"#;
    assert_eq!(net.metric(0, &format!("suprabft_client_call_seconds_count{submit}")).await, 1.0);
    assert!(net.metric(0, &format!("suprabft_client_call_seconds_sum{submit}")).await > 0.0);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn failed_authentication_is_counted_and_no_client_can_invent_a_label() {
    let net = Net::planned_with(1, &[("client_tokens", "tokens")]);
    net.write_file(0, "tokens", "a-token-of-enough-length");
    let _replica = net.adopt(0, &mut net.replica(0)).await;
    let refused = call(&net, "GET /v1/status\nAuthorization: Bearer invented", "").await;
    call(&net, "invented /v1/status", "").await.fails(401, "refused");
    get(&net, "/v1/invented").await.fails(401, "refused");
    net.rpc(0).await.get_status(GetStatusRequest {}).await.unwrap_err();
    let mut grpc = tonic::client::Grpc::new(net.channel(0).await);
    grpc.ready().await.unwrap();
    let path = "/suprabft.v1.Chain/invented".parse().unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    grpc.unary(tonic::Request::new(()), path, codec).await.unwrap_err();

    assert_eq!(net.metric(0, "suprabft_client_auth_failures_total").await, 5.0);
    assert_eq!(calls(&net, "json", "unknown", "401").await, 2.0);
    assert_eq!(calls(&net, "grpc", "GetStatus", "Unauthenticated").await, 1.0);
    assert!(!net.probe(0, "/metrics").await.unwrap().1.contains("invented"));
    assert_eq!(refused.header("www-authenticate"), Some(r#"Bearer realm="suprabft""#));
}

/// Runs the guide's blocks in order, with loopback ports in place of the four hosts.
#[apply(also_on_pactus)]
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
