//! What HTTP and server-sent events promise to clients and proxies.

use serde_json::Value;
use suprabft_client::TxId;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::http::{call, call_port, get, ports, read_head, read_until, send};
use crate::support::Net;

#[tokio::test]
async fn every_route_refuses_a_parameter_that_is_unknown_or_repeated() {
    let net = Net::of(1).await;
    call(&net, "PUT /v1/kv/0", "v").await.json(200);
    let id = net.commit(0).await.id.to_string();
    let document = get(&net, "/v1/openapi.json").await.json(200);
    for (path, operations) in document["paths"].as_object().unwrap() {
        let path = path.replace("{id}", &id).replace("{key}", "0").replace("{block}", "0");
        for method in operations.as_object().unwrap().keys() {
            for query in ["revision=5", "hex=false&hex=false"] {
                let head = format!("{} {path}?{query}", method.to_uppercase());
                assert_eq!(call(&net, &head, "{}").await.code, 400, "{head}");
            }
        }
    }
    assert_eq!(get(&net, "/v1/kv/0").await.json(200)["text"], "v");
}

#[tokio::test]
async fn keys_keep_their_bytes_in_paths_and_queries_and_can_be_given_in_hex() {
    let net = Net::of(1).await;
    for key in ["%FF1", "%FF2", "%EF%BF%BD", "a+b", "a%20b", "http://x", "up/../y"] {
        call(&net, &format!("PUT /v1/kv/{key}"), "v").await.json(200);
    }
    let keys = |entries: &Value| {
        let entries = entries.as_array().unwrap().iter();
        Vec::from_iter(entries.map(|entry| hex::decode(entry["key"].as_str().unwrap()).unwrap()))
    };
    for (query, expected) in [
        ("prefix=%FF", &[&b"\xff1"[..], b"\xff2"][..]),
        ("after=%FF1", &[b"\xff2"]),
        ("prefix=ff32&hex=true", &[b"\xff2"]),
        ("prefix=a%2B", &[b"a+b"]),
        ("prefix=a+", &[b"a b"]),
        ("prefix=http", &[b"http://x"]),
        ("prefix=up", &[b"up/../y"]),
    ] {
        let page = get(&net, &format!("/v1/kv?{query}")).await.json(200);
        assert_eq!(keys(&page["entries"]), expected, "{query}");
    }
    let bare = get(&net, "/v1/query?data=%FF1").await.json(200);
    assert_eq!(bare, get(&net, "/v1/query?data=ff31&hex=true").await.json(200));
    get(&net, "/v1/query?path=%FF").await.fails(400, "usage");

    let last = call(&net, "POST /v1/transactions", b"\xff").await.json(200)["height"].take();
    let count = async |stream: &str, field: &str| {
        let answer = get(&net, &format!("/v1/{stream}=%FF&from=1&to={last}")).await;
        answer.events().iter().map(|(_, it)| it[field].as_array().unwrap().len()).sum::<usize>()
    };
    assert_eq!(count("changes?prefix", "changes").await, 2);
    // Two puts and two listings.
    assert_eq!(count("blocks?key_prefix", "transactions").await, 4);
    assert_eq!(count("blocks?prefix", "transactions").await, 1);

    let in_hex = format!("/v1/kv/{}?hex=true", hex::encode("http://x"));
    call(&net, &format!("PUT {in_hex}"), "new").await.json(200);
    assert_eq!(get(&net, &in_hex).await.json(200)["text"], "new");
    assert_eq!(call(&net, &format!("DELETE {in_hex}"), "").await.json(200)["text"], "new");
    get(&net, "/v1/kv/http://x").await.fails(404, "not_found");
    get(&net, "/v1/kv/xy?hex=true").await.fails(400, "usage");
}

#[tokio::test]
async fn a_body_that_is_encoded_or_partial_is_not_taken_for_the_whole() {
    let net = Net::of(1).await;
    for route in ["PUT /v1/kv/k", "POST /v1/transactions", "POST /v1/kv"] {
        let compressed = call(&net, &format!("{route}\nContent-Encoding: gzip"), "{}").await;
        compressed.fails(415, "usage");
        assert_eq!(compressed.header("accept-encoding"), Some("identity"));
        call(&net, &format!("{route}\nContent-Range: bytes 0-1/9"), "{}").await.fails(400, "usage");
    }
    let chunks = "PUT /v1/kv/k HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
        Transfer-Encoding: gzip, chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n";
    let mut socket = TcpStream::connect(("127.0.0.1", ports(&net)[0])).await.unwrap();
    socket.write_all(chunks.as_bytes()).await.unwrap();
    assert_eq!(read_head(&mut socket).await.code, 501);
    get(&net, "/v1/kv/k").await.fails(404, "not_found");
    get(&net, &format!("/v1/transactions/{}", TxId::of(b"{}"))).await.fails(404, "not_found");
}

#[tokio::test]
async fn an_empty_idempotency_key_is_refused() {
    let net = Net::of(1).await;
    call(&net, "PUT /v1/kv/k\nIdempotency-Key:", "v").await.fails(400, "usage");
}

#[tokio::test]
async fn no_answer_of_either_port_may_be_stored_by_a_proxy() {
    let net = Net::of(1).await;
    let [client, http] = ports(&net);
    for (port, path) in [
        (client, "/v1/status"),
        (client, "/v1/kv/missing"),
        (client, "/v1/blocks/latest"),
        (client, "/v1/blocks?from=0&to=0"),
        (http, "/readyz"),
        (http, "/api/find/0"),
    ] {
        let answer = call_port(port, &format!("GET {path}"), "").await;
        assert_eq!(answer.header("cache-control"), Some("no-store"), "{path}");
    }
}

#[tokio::test]
async fn head_has_the_headers_of_get_and_a_wrong_method_is_told_the_right_ones() {
    let net = Net::of(1).await;
    call(&net, "PUT /v1/kv/k", "v").await.json(200);
    for path in ["/v1/kv/k", "/v1/kv/missing", "/v1/blocks/0", "/v1/blocks?from=0&to=0"] {
        let (whole, head) = (get(&net, path).await, call(&net, &format!("HEAD {path}"), "").await);
        assert_eq!((head.code, head.body.as_str()), (whole.code, ""));
        for name in ["content-length", "content-type", "etag"] {
            assert_eq!(head.header(name), whole.header(name), "{name} of {path}");
        }
    }
    assert_eq!(call(&net, "PATCH /v1/kv/k", "").await.header("allow"), Some("GET,HEAD,PUT,DELETE"));
}

#[tokio::test]
async fn a_stream_asks_not_to_be_buffered_and_a_finished_one_ends_reconnection() {
    let net = Net::of(1).await;
    let last = net.commit(0).await.height;
    for route in ["/v1/blocks", "/v1/changes"] {
        let path = format!("{route}?from=1&to={last}");
        let whole = get(&net, &path).await;
        let id = whole.events().last().unwrap().0;
        let again = call(&net, &format!("GET {path}\nLast-Event-ID: {id}"), "").await;
        assert_eq!((again.code, again.header("content-length")), (204, None));
        assert_eq!(whole.header("x-accel-buffering"), Some("no"));
    }
}

#[tokio::test]
async fn a_stream_that_is_cut_before_its_first_event_resumes_without_a_gap() {
    let net = Net::of(1).await;
    for route in ["/v1/blocks", "/v1/changes"] {
        let mut stream = send(ports(&net)[0], &format!("GET {route}"), "").await;
        read_head(&mut stream).await;
        let start = read_until(&mut stream, "\n\n").await;
        assert!(!start.contains("data:"), "the first id came only with an event: {start}");
        let id = start.strip_prefix("id: ").unwrap();
        drop(stream);
        call(&net, "PUT /v1/kv/k", "missed").await.json(200);
        let last = net.commit(0).await.height;
        let rest = call(&net, &format!("GET {route}?to={last}\nLast-Event-ID: {id}"), "").await;
        assert!(rest.body.contains(&hex::encode("missed")), "{}", rest.body);
    }
}
