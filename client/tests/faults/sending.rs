//! An error says that nothing was sent only if no replica can have taken the request.

use std::time::Duration;

use futures::StreamExt;
use suprabft_chain::{Epoch, EpochInfo, EpochMark, ReceiptsProof};
use suprabft_client::{Client, Error, Genesis, Wait};
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;
use tokio::net::TcpListener;
use tonic::Status;

use crate::{
    chain::{child, commit, genesis},
    mock::{Mock, stopped},
};

const TIMEOUT: Duration = Duration::from_secs(2);

fn client(endpoints: &[&String]) -> Client {
    Client::builder(endpoints.iter().copied()).timeout(TIMEOUT).build().unwrap()
}

async fn stream_error(client: &Client) -> Error {
    let input = futures::stream::iter(["pay 10".into()]);
    client.submit_stream(input, Wait::Committed).next().await.unwrap().unwrap_err()
}

#[track_caller]
fn assert_unknown_outcome(error: Error, words: &str) {
    let text = error.to_string();
    assert!(matches!(error, Error::TimedOut { .. }), "{error:?}");
    assert!(text.contains(words) && !text.contains("nothing was sent"), "{text}");
}

#[tokio::test]
async fn a_write_that_a_liar_took_has_an_unknown_outcome_when_the_others_are_down() {
    // It sends no receipt, which is a lie.
    let liar = Mock::default().serve();
    let (_socket, down) = stopped();
    for endpoints in [[&liar, &down], [&down, &liar]] {
        let error = client(&endpoints).submit("pay 10").await.unwrap_err();
        assert_unknown_outcome(error, &format!("{liar} gave a false answer"));
    }
}

#[tokio::test]
async fn a_refusal_that_comes_while_the_receipt_is_checked_does_not_refuse_the_write() {
    // To check a receipt of a later epoch, the client must ask for that epoch's proof.
    let later = EpochInfo { number: Epoch(1), ..genesis("real").first_epoch() };
    let commit = commit(&later, child(&later, &later.root, 1, &[], EpochMark::Open), 2);
    let proof = proto::Proof::moonshot(ReceiptsProof { commit, inclusions: Vec::new() }.encode());
    let replica = Mock {
        receipt: Some(proto::Receipt { proof: Some(proof), ..Default::default() }),
        epochs_error: Some(Status::failed_precondition("no epochs today")),
        ..Mock::default()
    };
    let client = Client::builder([replica.serve()]).genesis(Genesis(genesis("real")));
    let error = client.timeout(TIMEOUT).build().unwrap().submit("pay 10").await.unwrap_err();
    assert_unknown_outcome(error, "no epochs today");
}

#[tokio::test]
async fn a_stream_that_ends_with_a_refusal_may_have_taken_what_it_read() {
    let refusal = Some(Status::invalid_argument("no more"));
    let replica = Mock { stream_error: refusal, ..Mock::default() }.serve();
    assert_unknown_outcome(stream_error(&client(&[&replica])).await, "no more");
}

#[tokio::test]
async fn a_rejected_token_does_not_refuse_what_a_stopping_replica_may_have_taken() {
    let failing = |status| Mock { lasting_error: Some(status), ..Mock::default() }.serve();
    let stopping = failing(Status::unavailable("this replica is stopping"));
    let guarded = failing(Status::unauthenticated("no"));
    for endpoints in [[&stopping, &guarded], [&guarded, &stopping]] {
        let error = client(&endpoints).submit("pay 10").await.unwrap_err();
        assert_unknown_outcome(error, &format!("{guarded} needs a valid bearer token"));
    }
}

#[tokio::test]
async fn a_port_that_never_answers_is_sent_no_write() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = client(&[&format!("http://{}", silent.local_addr().unwrap())]);
    let (single, streamed) = tokio::join!(client.submit("pay 10"), stream_error(&client));
    for error in [single.unwrap_err(), streamed] {
        assert!(matches!(error, Error::Unreachable(_)), "{error:?}");
    }
}
