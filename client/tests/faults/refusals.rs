//! A refusal has no proof, so the client weighs it against what the other replicas say.

use suprabft_client::{Client, Error, TransactionStatus};
use tonic::Status;

use crate::mock::Mock;

const REASON: &str = "not on this chain";

fn refusing() -> String {
    Mock { lasting_error: Some(Status::invalid_argument(REASON)), ..Mock::default() }.serve()
}

fn busy_at_first() -> String {
    Mock { first_errors: vec![Status::resource_exhausted("busy")], ..Mock::default() }.serve()
}

async fn submit(endpoints: Vec<String>) -> Result<TransactionStatus, Error> {
    Client::builder(endpoints).build().unwrap().submit_no_wait("pay 10").await
}

#[tokio::test]
async fn one_refusal_is_not_believed_while_more_replicas_are_busy() {
    for position in 0..3 {
        let mut endpoints = vec![busy_at_first(), busy_at_first()];
        endpoints.insert(position, refusing());
        assert_eq!(submit(endpoints).await, Ok(TransactionStatus::Pending), "liar at {position}");
    }
}

#[tokio::test]
async fn a_refusal_by_every_replica_is_believed() {
    let endpoints = vec![refusing(), refusing(), refusing()];
    assert_eq!(submit(endpoints).await, Err(Error::Refused(REASON.into())));
}
