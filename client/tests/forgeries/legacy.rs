//! Blocks of version 1, which have no certified result.

use suprabft_chain::{FIRST_BLOCK_VERSION, Header, HeaderFields, Protocol};
use suprabft_client::{BlockRef, Error};

use crate::{
    chain::commit,
    harness::client_of,
    mock::Mock,
    story::{DATA, Story},
    truth::{Certified, Truth},
};

/// Its only repeat is the one that it has delivered itself.
fn of_version_1(truth: &Truth) -> Story {
    let mut story = truth.story.clone();
    let fields = HeaderFields { version: FIRST_BLOCK_VERSION, ..(**story.header()).clone() };
    story.commit = commit(&truth.second, Header::new(fields), 6);
    (story.result, story.delivery.skipped, story.indexes) = (None, vec![3], vec![1, 2]);
    story
}

#[tokio::test]
async fn their_receipts_and_transactions_are_not_called_verified() {
    let truth = Truth::new(Protocol::default(), Certified::Directly);
    let client = client_of(&truth, Mock::of(&of_version_1(&truth)));
    let receipt = client.submit(DATA).await.unwrap();
    let block = client.block(BlockRef::Latest).await.unwrap();
    assert_eq!((receipt.index, receipt.verified), (1, false));
    assert_eq!((block.transactions.len(), block.verified), (3, false));
}

#[tokio::test]
async fn a_transaction_cannot_be_hidden_by_calling_it_a_repeat() {
    let truth = Truth::new(Protocol::default(), Certified::Directly);
    let mut story = of_version_1(&truth);
    story.delivery.skipped = vec![2, 3];
    let result = client_of(&truth, Mock::of(&story)).block(BlockRef::Latest).await;
    assert!(matches!(result, Err(Error::Lied(lie)) if lie.reason.contains("no repeat")));
}
