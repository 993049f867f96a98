//! A token goes only to its own endpoint, and a replica that rejects one is named.

use tokio::{io::AsyncReadExt, net::TcpListener};

use crate::support::{Net, bounded, command, run, spawn};

fn token_of(node: usize) -> String {
    format!("the-token-of-party-{node}")
}

/// Four replicas, each with a token of its own in `node-I/tokens`.
async fn parties() -> Net {
    let net = Net::planned_with(4, &[("client_tokens", "tokens")]);
    for node in 0..4 {
        net.write_file(node, "tokens", token_of(node));
    }
    net.start_all(&[0, 1, 2, 3]).await.unwrap();
    net
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn each_endpoint_gets_its_own_token_and_one_that_rejects_it_is_named() {
    let net = parties().await;
    let [first, second] = [0, 1].map(|node| net.endpoints().remove(node));
    let flags = format!(
        "--genesis genesis.toml --endpoint {first} --endpoint {second} \
         --token-file {first}=node-0/tokens"
    );
    let right = format!("{flags} --timeout 60s --token-file {second}=node-1/tokens");
    net.cli(&format!("kv put k v {right}")).await.ok();
    let id = net.cli(&format!("submit x {right}")).await.json()["id"].take();

    // One endpoint is enough, so only when it is gone does the other's token matter.
    let wrong = format!("{flags} --token-file {second}=node-2/tokens");
    net.cli(&format!("kv put k v --timeout 60s {wrong}")).await.ok();
    net.kill(0).unwrap();
    let rejected = format!("{second} rejected its bearer token");
    for line in ["kv put k w", "kv watch --from 1", &format!("outcome {}", id.as_str().unwrap())] {
        net.cli(&format!("{line} --timeout 2s {wrong}")).await.fails(1, &rejected);
    }
    // The first endpoint's token would be rejected there, so it has not been sent.
    let missing = format!("{second} needs a valid bearer token, and none is given");
    net.cli(&format!("kv put k w --timeout 2s {flags}")).await.fails(1, &missing);
    assert_eq!(net.cli(&format!("kv get k {right}")).await.json()["text"], "v");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_bare_token_serves_the_local_cluster_but_not_several_endpoints() {
    let net = parties().await;
    let endpoints = net.endpoints();
    let with_token =
        async |line: &str| run(net.command(line).env("SUPRABFT_TOKEN", token_of(0))).await;

    let several = format!("status --endpoint {} --endpoint {}", endpoints[0], endpoints[1]);
    let refused = with_token(&several).await.fails(1, &endpoints[1]);
    refused.fails(1, "--token-file URL=FILE").fails_as("setup");

    with_token("submit x --timeout 60s").await.ok();
    let rejected = format!("{} rejected its bearer token", endpoints[3]);
    with_token("status --node 3").await.fails(1, &rejected).fails_as("refused");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_token_is_not_sent_in_the_clear_to_another_machine_without_consent() {
    const HTTP2_PREFACE: u8 = b'P';
    const TLS_HANDSHAKE: u8 = 22;
    let folder = tempfile::tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["replica".to_owned()]).unwrap();
    std::fs::write(folder.path().join("ca.pem"), identity.cert.pem()).unwrap();
    // Linux takes 0.0.0.0 for this machine, and the client takes it for another.
    let status = |flags: &str, listener: &TcpListener| {
        let address = format!("0.0.0.0:{}", listener.local_addr().unwrap().port());
        let mut status = command(["status", "--json"]);
        status.args(flags.replace("ADDRESS", &address).split(' '));
        status.env("SUPRABFT_TOKEN", token_of(0)).current_dir(folder.path());
        status
    };

    for (flags, first_byte) in [
        ("--endpoint ADDRESS --ca ca.pem", TLS_HANDSHAKE),
        ("--endpoint ADDRESS --allow-insecure-token", HTTP2_PREFACE),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _client = spawn(&mut status(flags, &listener));
        let (mut connection, _) = bounded(listener.accept()).await.unwrap();
        assert_eq!(bounded(connection.read_u8()).await.unwrap(), first_byte, "{flags}");
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for flags in ["--endpoint ADDRESS", "--endpoint http://ADDRESS --ca ca.pem"] {
        run(&mut status(flags, &listener)).await.fails(1, "in the clear").fails_as("setup");
    }
}
