//! When no replica tells an outcome, the error gives the cause.

use std::time::Duration;

use suprabft_client::{Client, Error, Genesis, TxId};
use suprabft_proto as proto;
use tonic::Status;

use crate::{
    chain::genesis,
    mock::{Mock, stopped},
};

const TIMEOUT: Duration = Duration::from_secs(2);

async fn error_of_outcomes(endpoints: &[&String]) -> Error {
    let receipt = Some(proto::Receipt { block: vec![0; 32].into(), ..Default::default() });
    let trusted = Client::builder([Mock { receipt, ..Mock::default() }.serve()]);
    let receipt = trusted.build().unwrap().submit("pay 10").await.unwrap();
    let client = Client::builder(endpoints.iter().copied()).genesis(Genesis(genesis("real")));
    client.timeout(TIMEOUT).build().unwrap().outcomes(&[receipt]).await.unwrap_err()
}

fn failing_with(status: Status) -> Mock {
    Mock { outcomes_error: Some(status), ..Mock::default() }
}

#[tokio::test]
async fn a_timeout_gives_a_replicas_problem_or_else_its_last_error() {
    const PROBLEM: &str = "execution is 900 blocks behind";
    let busy = || failing_with(Status::unavailable("height 7 is not yet executed"));
    let behind = Mock { problem: PROBLEM.into(), ..busy() }.serve();
    let busy = busy().serve();

    let text = error_of_outcomes(&[&busy, &behind]).await.to_string();
    assert!(text.contains(&format!("{behind} reports: {PROBLEM}")), "{text}");

    let text = error_of_outcomes(&[&busy]).await.to_string();
    assert!(text.contains("height 7 is not yet executed"), "{text}");
}

#[tokio::test]
async fn a_timeout_names_the_transaction_in_a_field() {
    let busy = Mock { lasting_error: Some(Status::unavailable("busy")), ..Mock::default() }.serve();
    let client = Client::builder([busy]).timeout(Duration::from_millis(200)).build().unwrap();
    let Err(Error::TimedOut { id, .. }) = client.submit("pay 10").await else { panic!() };
    assert_eq!(id, Some(TxId::of(b"pay 10")));
}

#[tokio::test]
async fn a_rejected_token_is_a_refusal_that_names_the_endpoint() {
    let rejection = || Some(Status::unauthenticated("no"));
    let guarded = Mock {
        outcomes_error: rejection(),
        epochs_error: rejection(),
        status_error: rejection(),
        ..Mock::default()
    }
    .serve();
    let (_socket, down) = stopped();
    let error = error_of_outcomes(&[&guarded, &down]).await;
    assert!(matches!(&error, Error::Refused(why) if why.contains(&guarded)), "{error:?}");
}
