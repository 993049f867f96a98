//! Each answer is true, says whether the request may still take effect, and has a kind for scripts.

mod reaching;
mod tokens;
mod verified;

use std::time::Duration;

use futures::StreamExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde_json::json;
use suprabft_client::TxId;
use suprabft_proto::{SubmitRequest, SubscribeRequest, chain_client::ChainClient};
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::support::{Net, bounded, command, eventually, finish, fresh, run, shell, signal, spawn};

const READINESS_NAMES: [&str; 2] = ["", "suprabft.v1.Chain"];

#[apply(also_on_pactus)]
#[tokio::test]
async fn grpc_health_says_what_readyz_does_from_the_first_moment() {
    let net = Net::planned_with(2, &[]);
    net.start(0).await.unwrap();
    let client = HealthClient::new(net.channel(0).await);
    let health = async |name: &str| {
        let answer = client.clone().check(HealthCheckRequest { service: name.into() }).await;
        answer.map(|answer| answer.into_inner().status()).map_err(|status| status.code())
    };
    for name in READINESS_NAMES {
        assert_eq!(health(name).await, Ok(ServingStatus::NotServing), "{name:?}");
    }
    assert_eq!(net.probe(0, "/readyz").await.unwrap().0, 503);
    assert_eq!(health("liveness").await, Ok(ServingStatus::Serving));
    assert_eq!(health("another").await, Err(Code::NotFound));

    let watch = client.clone().watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    let mut changes = watch.map(|change| change.unwrap().status());
    assert_eq!(bounded(changes.next()).await, Some(ServingStatus::NotServing));
    net.start(1).await.unwrap();
    assert_eq!(bounded(changes.next()).await, Some(ServingStatus::Serving));
    for name in READINESS_NAMES {
        eventually("it serves", async || health(name).await == Ok(ServingStatus::Serving)).await;
    }
    net.kill(1).unwrap();
    assert_eq!(bounded(changes.next()).await, Some(ServingStatus::NotServing));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_write_that_times_out_has_an_unknown_outcome_and_an_id_to_look_up() {
    let net = Net::of(2).await;
    net.kill(1).unwrap();
    let plain = net.cli("submit late --node 0 --timeout 2s").await.fails_as("unknown_outcome");
    assert_eq!(plain["id"], json!(TxId::of(b"late")));
    let lines =
        net.cli_with_input("submit --lines - --node 0 --timeout 2s", b"later\n".into()).await;
    lines.fails_as("unknown_outcome");
    let create = net.cli("kv create lock mine --node 0 --timeout 2s").await;
    let id = create.fails_as("unknown_outcome")["id"].as_str().unwrap().to_owned();
    let outcome = format!("kv outcome {id} --node 0");
    net.cli(&outcome).await.fails_as("unknown_outcome");

    net.start(1).await.unwrap();
    eventually("it commits", async || net.cli(&outcome).await.code == Some(0)).await;
    assert_eq!(net.cli(&outcome).await.json()["text"], "mine");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_write_that_is_interrupted_names_its_id_and_its_outcome_is_the_answer_that_it_missed() {
    let net = Net::of(2).await;
    net.cli("kv put lock mine --timeout 60s").await.ok();
    net.kill(1).unwrap();
    let mut outcomes = Vec::new();
    for (pending, line) in (1..).zip(["kv create lock yours", "kv delete lock"]) {
        let write = spawn(&mut net.command(&format!("{line} --node 0 --timeout 60s")));
        net.await_node(0, "take it", |status| status.pending == pending).await.unwrap();
        signal(&write, "TERM").await;
        let ran = finish(write).await.fails(143, "interrupted");
        let error = ran.out.parse::<serde_json::Value>().unwrap()["error"].take();
        assert_eq!(error["kind"], "unknown_outcome");
        outcomes.push(format!("kv outcome {} --timeout 60s", error["id"].as_str().unwrap()));
    }
    net.start(1).await.unwrap();
    net.await_node(0, "commit both", |status| status.pending == 0).await.unwrap();
    net.cli(&outcomes[0]).await.fails_as("compare_failed");
    assert_eq!(net.cli(&outcomes[1]).await.json()["text"], "mine");
    net.cli(&format!("kv outcome {}", net.commit(0).await.id)).await.fails_as("not_found");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_write_that_one_replica_bars_and_another_takes_is_not_called_refused() {
    let net = Net::planned_with(3, &[]);
    net.write_file(0, "tokens", "a-token-of-enough-length");
    net.configure(0, |config| config.client_tokens = Some("tokens".into()));
    net.start_all(&[0, 1]).await.unwrap();
    let endpoints = net.endpoints();
    let line = format!("submit x --endpoint {} --endpoint {}", endpoints[0], endpoints[1]);
    net.cli(&line).await.fails_as("unknown_outcome");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_replicas_no_is_not_the_answer_while_most_are_silent() {
    let net = Net::of(4).await;
    (1..4).for_each(|node| net.pause(node).unwrap());
    net.cli(&format!("tx {} --timeout 6s", TxId::of(b"any"))).await.fails_as("timed_out");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_change_that_times_out_is_said_to_be_pending_and_the_status_shows_it() {
    let net = Net::of(2).await;
    let digest = net.cli("committee propose --reweight node-0=2").await.json()["digest"].take();
    for node in 0..2 {
        net.cli(&format!("committee sign change.toml --key node-{node}/key")).await.ok();
    }
    net.kill(1).unwrap();
    let timed_out = net.cli("committee submit change.toml --force --node 0 --timeout 2s").await;
    timed_out.fails(1, "may still be pending").fails_as("unknown_outcome");
    let pending = net.cli("status --node 0").await.json()["pending_change"].take();
    assert_eq!(pending, json!({ "epoch": 1, "digest": digest }));

    net.start(1).await.unwrap();
    let is_done =
        |status: &suprabft_client::Status| status.epoch == 1 && status.pending_change.is_none();
    net.await_node(0, "change", is_done).await.unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_deadline_that_passes_on_the_server_is_deadline_exceeded() {
    fn with_deadline<T>(message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.set_timeout(Duration::from_millis(300));
        request
    }
    let net = Net::planned_with(2, &[]);
    net.start(0).await.unwrap();
    // tonic's own channel would end the call itself.
    let http = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
    let mut rpc = ChainClient::with_origin(http, net.endpoints()[0].parse().unwrap());

    let request = SubmitRequest { data: fresh(16), ..SubmitRequest::default() };
    let ended = bounded(rpc.submit(with_deadline(request))).await.unwrap_err();
    assert_eq!(ended.code(), Code::DeadlineExceeded, "{ended:?}");

    let subscribe = async {
        let request = with_deadline(SubscribeRequest { from: 1, prove: false, filter: None });
        rpc.subscribe(request).await?.into_inner().message().await
    };
    assert_eq!(bounded(subscribe).await.unwrap_err().code(), Code::DeadlineExceeded);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn with_json_each_command_says_that_the_cluster_is_down_in_an_error_object() {
    let net = Net::planned_with(1, &[]);
    let id = TxId::of(b"any");
    for line in [
        "submit x",
        "submit x --no-wait",
        "submit --lines genesis.toml",
        &format!("tx {id}"),
        "block latest",
        "watch",
        "status",
        "evidence",
        &format!("proof {id}"),
        "kv get k",
        "kv put k v",
        "committee show",
    ] {
        eprintln!("{line}");
        net.cli(&format!("{line} --timeout 200ms")).await.fails_as("unreachable");
    }
    net.cli(&format!("ready {}", net.member(0).unwrap().http_address()))
        .await
        .fails_as("unreachable");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn with_json_each_failure_has_its_kind() {
    let (net, other) = (Net::of(1).await, Net::planned_with(1, &[]));
    net.cli("kv put k v").await.ok();
    let key = net.member(0).unwrap().key;
    net.cli("committee propose --reweight node-0=2").await.ok();
    shell(&net.dir, "sed 's/^epoch = 1/epoch = 2/' change.toml >later.toml").await;
    let elsewhere = ["cluster", "status", "--json", "--dir", "missing"];
    run(command(elsewhere).current_dir(&net.dir)).await.fails_as("setup");
    for (line, kind) in [
        ("frobnicate", "usage"),
        ("submit --hex abc", "usage"),
        ("watch --from 2 --to 1", "usage"),
        ("kv get --hex xyz", "usage"),
        ("bench --duration 1ms", "usage"),
        ("submit --file missing", "setup"),
        ("run --home missing", "setup"),
        ("submit ", "refused"),
        ("committee propose --remove nobody", "refused"),
        (&format!("genesis --chain-id x --validator a={key} --validator b={key}"), "refused"),
        ("committee show later.toml", "not_found"),
        ("block 1000000", "not_found"),
        ("kv get missing", "not_found"),
        ("kv create k w", "compare_failed"),
        ("verify genesis.toml", "invalid_proof"),
        ("check --home node-0", "storage"),
        (&format!("block 1 --genesis {}", other.genesis_path().display()), "false_answer"),
    ] {
        eprintln!("{line}");
        net.cli(line).await.fails_as(kind);
    }
    net.configure(0, |config| config.drain = true);
    net.await_node(0, "drain", |status| status.problem.is_some()).await.unwrap();
    net.cli(&format!("ready {}", net.member(0).unwrap().http_address()))
        .await
        .fails_as("not_ready");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_stopped_peer_behind_a_proxy_is_said_to_refuse_the_connection() {
    let net = Net::planned_with(2, &[]);
    net.start(0).await.unwrap();
    let warning = "node-1 is unreachable (the connection is refused)";
    net.await_status(0, "it says why", |status| status.warnings == [warning]).await;
}
