//! Settings that would leak a token or trust a stranger are refused before anything is sent.

use futures::StreamExt;
use suprabft_client::{BlockRef, Builder, Client, Error, TxId, Wait};

const TOKEN: &str = "a-token-of-enough-length";
const LOOPBACK: [&str; 5] =
    ["127.0.0.1:1", "http://127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "HTTP://LocalHost:1/"];
/// None of these is dialled.
const REMOTE: [&str; 5] =
    ["192.0.2.1:1", "0.0.0.0:1", "[2001:db8::1]:1", "localhost.test:1", "127.0.0.1.test:1"];

#[track_caller]
fn assert_setup_error(error: Option<Error>, words: &str) {
    assert!(matches!(&error, Some(Error::Setup(why)) if why.contains(words)), "{error:?}");
}

#[track_caller]
fn assert_refused(builder: Builder, words: &str) {
    assert_setup_error(builder.build().err(), words);
}

#[tokio::test]
async fn a_token_goes_in_the_clear_only_to_loopback_or_by_consent() {
    for endpoint in LOOPBACK {
        Client::builder([endpoint]).token(TOKEN).build().unwrap();
    }
    for endpoint in REMOTE {
        assert_refused(Client::builder([endpoint]).token(TOKEN), "in the clear");
        let witnessed = || Client::builder([LOOPBACK[0]]).witnesses([endpoint]);
        assert_refused(witnessed().token_for(endpoint, TOKEN), "in the clear");
        witnessed().token_for(endpoint, TOKEN).allow_insecure_token().build().unwrap();
        witnessed().token_for(LOOPBACK[0], TOKEN).build().unwrap();
    }
}

#[tokio::test]
async fn a_token_must_belong_to_one_of_the_endpoints() {
    let both = "(http://localhost:1, http://localhost:2)";
    assert_refused(Client::builder(["localhost:1", "localhost:2"]).token(TOKEN), both);
    assert_refused(Client::builder(["localhost:1"]).witnesses(["localhost:2"]).token(TOKEN), both);
    assert_refused(Client::builder(["localhost:1"]).token_for("localhost:2", TOKEN), "not one of");

    let spellings = ["localhost", "http://LOCALHOST:80/"];
    Client::builder(spellings).witnesses(spellings).token(TOKEN).build().unwrap();
    Client::builder([spellings[0]]).token_for(spellings[1], TOKEN).build().unwrap();
}

#[tokio::test]
async fn no_part_of_an_endpoint_is_dropped_in_silence() {
    for (endpoint, words) in [
        ("localhost:71000", "the port is not a number"),
        ("http://localhost:1/chain", "it has a path"),
        ("http://ann:secret@localhost:1", "a password"),
        ("grpc://localhost:1", "unknown scheme"),
    ] {
        assert_refused(Client::builder([endpoint]), words);
    }
}

#[tokio::test]
async fn without_a_genesis_no_call_that_it_would_verify_leaves_this_machine() {
    let client = Client::builder([LOOPBACK[0], "0.0.0.0:1"]).build().unwrap();
    let mut answers = client.submit_stream(futures::stream::iter(["x".into()]), Wait::Committed);
    for error in [
        client.submit("x").await.err(),
        client.submit_no_wait("x").await.err(),
        answers.next().await.unwrap().err(),
        client.transaction(TxId::of(b"x")).await.err(),
        client.block(BlockRef::Latest).await.err(),
        client.subscribe(1).boxed().next().await.unwrap().err(),
        client.evidence().await.err(),
    ] {
        assert_setup_error(error, "http://0.0.0.0:1 cannot be verified");
    }
}
