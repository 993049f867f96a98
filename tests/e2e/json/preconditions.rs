//! `ETag`, `If-Match` and `If-None-Match`.

use futures::future::join_all;

use super::http::{call, get};
use crate::support::Net;

#[tokio::test]
async fn a_write_is_done_only_if_its_preconditions_hold() {
    let net = Net::of(1).await;
    // `@` stands for the key's revision, or for one that it could have.
    for (precondition, if_present, if_absent) in [
        ("If-Match: *", true, false),
        (r#"If-Match: "@""#, true, false),
        (r#"If-Match: "999999""#, false, false),
        (r#"If-Match: "0""#, false, false),
        (r#"If-Match: "0@""#, false, false),
        (r#"If-Match: W/"@""#, false, false),
        (r#"If-Match: "a,b", "@" ,"999999""#, true, false),
        ("If-Match: \"999999\"\nIf-Match: \"@\"", true, false),
        ("If-None-Match: *", false, true),
        (r#"If-None-Match: "@""#, false, true),
        (r#"If-None-Match: "999999", W/"@""#, false, true),
        (r#"If-None-Match: "999999""#, true, true),
        ("If-Match: *\nIf-None-Match: \"999999\"", true, false),
        ("If-Match: \"@\"\nIf-None-Match: *", false, false),
    ] {
        for (method, written) in [("PUT", Some("new")), ("DELETE", None)] {
            for (before, holds) in [(Some("old"), if_present), (None, if_absent)] {
                let put = call(&net, "PUT /v1/kv/k", "old").await.json(200);
                if before.is_none() {
                    call(&net, "DELETE /v1/kv/k", "").await.json(200);
                }
                let precondition = precondition.replace('@', &put["revision"].to_string());
                let head = format!("{method} /v1/kv/k\n{precondition}");
                let code = call(&net, &head, written.unwrap_or_default()).await.code;
                let after: serde_json::Value = get(&net, "/v1/kv/k").await.body.parse().unwrap();
                let expected = if holds { (200, written) } else { (412, before) };
                assert_eq!((code, after["text"].as_str()), expected, "{head} on {before:?}");
            }
        }
    }
    for malformed in ["7", "\"7", "\"7\" \"8\"", "*, \"7\"", ""] {
        call(&net, &format!("PUT /v1/kv/k\nIf-None-Match: {malformed}"), "v")
            .await
            .fails(400, "usage");
    }
}

#[tokio::test]
async fn of_many_writers_with_one_tag_exactly_one_wins_and_its_retry_does_nothing() {
    let net = Net::of(1).await;
    let first = call(&net, "PUT /v1/kv/k", "first").await;
    let tag = first.header("etag").unwrap();
    assert_eq!(tag, format!("\"{}\"", first.json(200)["revision"]));
    let write = async |writer: usize| {
        let head = format!("PUT /v1/kv/k?ttl=1h\nIf-Match: {tag}\nIdempotency-Key: {writer}");
        call(&net, &head, writer.to_string()).await
    };
    let answers = join_all((0..16).map(write)).await;
    let winner = answers.iter().position(|answer| answer.code == 200).unwrap();
    for (_, loser) in answers.iter().enumerate().filter(|(writer, _)| *writer != winner) {
        assert_eq!(loser.fails(412, "compare_failed")["text"], winner.to_string());
        assert_eq!(loser.header("etag"), answers[winner].header("etag"));
    }
    assert_eq!(write(winner).await.json(200), answers[winner].json(200));
    assert!(get(&net, "/v1/kv/k").await.json(200)["expires"].is_u64());

    // This precondition takes two transactions, and still holds at the retry.
    let unless = format!("PUT /v1/kv/k\nIf-None-Match: {tag}\nIdempotency-Key: unless");
    let once = call(&net, &unless, "v").await.json(200);
    assert_eq!(call(&net, &unless, "v").await.json(200), once);
}

#[tokio::test]
async fn reads_and_posts_obey_their_preconditions_too() {
    let net = Net::of(1).await;
    let put = call(&net, "PUT /v1/kv/k", "v").await;
    let tag = put.header("etag").unwrap_or_default();
    for (head, code) in [
        ("GET /v1/kv/k\nIf-None-Match: @", 304),
        ("HEAD /v1/kv/k?local=true\nIf-None-Match: W/@", 304),
        ("GET /v1/kv/k\nIf-None-Match: \"999\"", 200),
        ("GET /v1/kv/k\nIf-Match: @", 200),
        ("GET /v1/kv/k\nIf-Match: \"999\"", 412),
    ] {
        let answer = call(&net, &head.replace('@', tag), "").await;
        assert_eq!((answer.code, answer.header("etag")), (code, Some(tag)), "{head}");
    }
    for (head, code) in [
        ("GET /v1/kv/missing\nIf-Match: @", 404),
        ("GET /v1/status\nIf-Match: @", 412),
        ("GET /v1/status\nIf-Match: *", 200),
        ("GET /v1/blocks/0\nIf-None-Match: *", 304),
        ("POST /v1/kv\nIf-Match: @", 412),
        ("POST /v1/kv\nIf-None-Match: *", 412),
        ("POST /v1/transactions\nIf-Match: @", 412),
    ] {
        let delete = r#"{"then": [{"delete": {"key": "k"}}]}"#;
        assert_eq!(call(&net, &head.replace('@', tag), delete).await.code, code, "{head}");
    }
    get(&net, "/v1/kv/k").await.json(200);
}
