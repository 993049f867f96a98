//! What each route answers, and how it fails.

use std::fs;

use serde_json::{Value, json};
use suprabft_client::{Client, Error, TxId};

use super::http::{Answer, call, get};
use crate::support::{LIMIT, Net, PRUNING, eventually};

async fn printed(net: &Net, line: &str) -> Value {
    net.cli(line).await.json()
}

#[tokio::test]
async fn each_answer_is_what_the_command_line_prints() {
    let net = Net::of(4).await;
    net.sign_change("change.toml", "--reweight node-0=2").await;
    net.cli("committee submit change.toml").await.ok();
    let receipt = call(&net, "POST /v1/transactions", "hello").await.json(200);
    let id = TxId::of(b"hello");
    assert_eq!(receipt, printed(&net, &format!("tx {id}")).await);
    let repeated = call(&net, "POST /v1/transactions", "hello").await.json(200);
    assert_eq!(repeated, printed(&net, "submit hello --node 0").await);
    assert_eq!(get(&net, &format!("/v1/transactions/{id}")).await.json(200), receipt);
    fs::write(net.dir.join("proof"), get(&net, &format!("/v1/transactions/{id}/proof")).await.body)
        .unwrap();
    assert_eq!(net.cli("verify proof").await.json()["epoch"], 1);
    let accepted = call(&net, "POST /v1/transactions?wait=false", "later").await.json(202);
    assert_eq!(
        accepted,
        json!({ "status": "accepted", "id": TxId::of(b"later"), "verified": false })
    );

    // This block is read in several parts.
    let large = net.commit_many(0, 12, 100_000).await[6];
    let block = printed(&net, &format!("block {}", large.height)).await;
    for name in [large.height.to_string(), large.block.to_string()] {
        assert!(get(&net, &format!("/v1/blocks/{name}")).await.json(200) == block);
    }
    let fields = |status: Value| Vec::from_iter(status.as_object().unwrap().keys().cloned());
    assert_eq!(
        fields(get(&net, "/v1/status").await.json(200)),
        fields(printed(&net, "status").await)
    );

    let path = format!("/v1/blocks?from=1&to={}", large.height);
    let all = get(&net, &path).await;
    assert!(all.events().last() == Some(&(&large.height.to_string(), block)));
    let resumed = call(&net, &format!("GET {path}&prefix=hel\nLast-Event-ID: 1"), "").await;
    let events = resumed.events();
    assert!(events.iter().map(|(id, _)| id.parse::<u64>().unwrap()).eq(2..=large.height));
    let shown = events.iter().flat_map(|(_, block)| block["transactions"].as_array().unwrap());
    assert!(shown.eq([&json!({ "id": id, "data": hex::encode("hello") })]));
}

#[tokio::test]
async fn the_store_takes_any_key_and_a_retry_with_its_key_takes_effect_once() {
    let net = Net::of(1).await;
    let put = "PUT /v1/kv/a/b%20%ff?ttl=1h\nIdempotency-Key: first";
    let written = call(&net, put, "one").await.json(200);
    assert_eq!(call(&net, put, "one").await.json(200), written);
    let read = get(&net, "/v1/kv/a%2Fb%20%FF").await.json(200);
    assert_eq!(read, printed(&net, &format!("kv outcome {}", read["id"].as_str().unwrap())).await);
    assert!(read["text"] == "one" && read["revision"] == 2 && read["expires"].is_u64());

    let create = json!({
        "if": [{ "key": "a/c", "exists": false }],
        "then": [{ "put": { "key": "a/c", "value": "two" } }],
        "else": [{ "get": { "key": "a/c" } }],
    });
    let created = call(&net, "POST /v1/kv", create.to_string()).await.json(200);
    let refused = call(&net, "POST /v1/kv", create.to_string()).await.fails(409, "compare_failed");
    assert_eq!(refused["results"][0]["entries"][0]["text"], "two");
    let block = get(&net, &format!("/v1/blocks/{}", created["height"])).await.json(200);
    let id = block["transactions"][0]["id"].as_str().unwrap();
    assert_eq!(get(&net, &format!("/v1/transactions/{id}/outcome")).await.json(200), created);
    assert_eq!(get(&net, "/v1/kv?prefix=a/&limit=1&local=true").await.json(200)["more"], true);
    assert_eq!(call(&net, "DELETE /v1/kv/a/c", "").await.json(200)["text"], "two");
    assert_eq!(get(&net, "/v1/kv/a/c").await.fails(404, "not_found")["ok"], false);

    let path = format!("/v1/changes?prefix=a/c&from=1&to={}", net.commit(0).await.height);
    let kinds = |answer: Answer| {
        let changes = answer
            .events()
            .into_iter()
            .flat_map(|(_, event)| event["changes"].as_array().unwrap().clone());
        Vec::from_iter(changes.map(|change| change["kind"].clone()))
    };
    assert_eq!(kinds(get(&net, &path).await), ["put", "delete"]);
    let resume = format!("GET {path}\nLast-Event-ID: 0-{}", created["revision"]);
    assert_eq!(kinds(call(&net, &resume, "").await), ["delete"]);
}

#[tokio::test]
async fn each_failure_has_its_status_and_kind() {
    let net = Net::with(1, &[PRUNING, &[("max_client_streams", "1")]].concat()).await;
    let unknown = TxId::of(b"unknown");
    for (head, body, code, kind) in [
        ("POST /v1/transactions", String::new(), 400, "refused"),
        ("POST /v1/transactions?wiat=false", "x".into(), 400, "usage"),
        ("PUT /v1/kv/k", "x".repeat(65_537), 413, "refused"),
        ("POST /v1/transactions", "x".repeat(8 << 20), 413, "refused"),
        ("POST /v1/kv", "{".into(), 400, "usage"),
        ("GET /v1/transactions/beef", String::new(), 400, "usage"),
        (&format!("GET /v1/transactions/{unknown}"), String::new(), 404, "not_found"),
        (&format!("GET /v1/transactions/{unknown}/outcome"), String::new(), 404, "unknown_outcome"),
        ("GET /v1/blocks/999999", String::new(), 404, "not_found"),
        ("DELETE /v1/status", String::new(), 405, "usage"),
        (
            "POST /suprabft.v1.Chain/Submit\nContent-Type: application/grpc",
            String::new(),
            404,
            "not_found",
        ),
        ("POST /v1/transactions\nOrigin: null", "x".into(), 403, "refused"),
        ("GET /v1/kv/k\nSec-Fetch-Site: same-site", String::new(), 403, "refused"),
        (
            "GET /v1/kv/k\nUser-Agent: Mozilla/5.0\nAccept-Language: en",
            String::new(),
            403,
            "refused",
        ),
        ("GET /v1/status\nHost: rebound.example:7100", String::new(), 403, "refused"),
    ] {
        call(&net, head, body).await.fails(code, kind);
    }
    net.put_and_prune(&[0], "k", "v").await;
    for path in ["/v1/blocks/1", "/v1/blocks?from=1", "/v1/changes?from=1"] {
        assert!(
            get(&net, path).await.fails(410, "pruned")["error"]["earliest_height"].as_u64()
                > Some(1)
        );
    }

    // The one stream that it allows is gRPC's.
    let request = suprabft_proto::SubscribeRequest { from: u64::MAX, ..Default::default() };
    let mut rpc = net.rpc(0).await;
    let _subscription = rpc.subscribe(request).await.unwrap();
    get(&net, "/v1/blocks").await.fails(429, "unreachable");

    net.set(0, "drain", "true").unwrap();
    net.await_problem(0, "draining").await;
    let drained = call(&net, "POST /v1/transactions", "late").await.fails(503, "unknown_outcome");
    assert_eq!(drained["error"]["id"], json!(TxId::of(b"late")));
}

#[tokio::test]
async fn a_read_only_token_reads_everything_and_adds_nothing() {
    const WRITER: &str = "the-token-of-a-writer";
    const READER: &str = "the-token-of-a-reader";
    let net = Net::planned_with(1, &[("client_tokens", "tokens")]);
    net.write_file(0, "tokens", format!("{WRITER}\n{READER}\tread-only\n"));
    let _replica = net.spawn_replica(0);
    let client =
        |token| Client::builder(net.endpoints()).token(token).timeout(LIMIT).build().unwrap();
    client(WRITER).submit("first").await.unwrap();
    let with = async |token, head| {
        call(&net, &format!("{head}\nAuthorization: Bearer {token}"), "v").await
    };

    get(&net, "/v1/status").await.fails(401, "refused");
    with(WRITER, "PUT /v1/kv/k").await.json(200);
    for head in
        ["POST /v1/transactions", "PUT /v1/kv/k", "DELETE /v1/kv/k", "GET /v1/kv/k?local=false"]
    {
        with(READER, head).await.fails(403, "refused");
    }
    assert_eq!(with(READER, "GET /v1/kv/k").await.json(200)["text"], "v");
    with(READER, "GET /v1/blocks/latest").await.json(200);

    std::fs::write(net.dir.join("token"), format!("# for reports\n{READER} read-only\n")).unwrap();
    assert_eq!(net.cli("kv get k --local --token-file token").await.json()["text"], "v");

    let reader = client(READER);
    assert_eq!(reader.kv().get_local("k").await.unwrap().unwrap(), "v");
    let is_refused = |error| matches!(error, Error::Refused(why) if why.contains("read-only"));
    assert!(is_refused(reader.submit("second").await.unwrap_err()));
    let mut answers = reader
        .submit_stream(futures::stream::iter(["third".into()]), suprabft_client::Wait::Accepted);
    assert!(is_refused(futures::StreamExt::next(&mut answers).await.unwrap().unwrap_err()));

    net.write_file(0, "tokens", format!("{WRITER} read-only\n"));
    eventually("the writer is demoted", async || {
        with(WRITER, "POST /v1/transactions").await.code == 403
    })
    .await;
}
