//! Blocks of version 1, which have no certified result.

use bytes::Bytes;
use futures::StreamExt;
use suprabft_chain::{
    ChangeLeaf, ChangesPart, Excerpt, FIRST_BLOCK_VERSION, Header, HeaderFields, Protocol,
};
use suprabft_client::{BlockRef, Error};
use suprabft_crypto::{
    codec::Codec,
    merkle::{Path, leaf_hash, node_hash},
};
use suprabft_proto::ProvedChanges;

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

/// The part with this `number`, of a list of 2^24 equal changes. Each has 22 bytes in a message.
fn part_of_tiny_changes(number: u32) -> Bytes {
    const LEVELS: usize = 24;
    /// As many as fit in one message.
    const LEVELS_IN_A_PART: usize = 17;
    let leaf =
        ChangeLeaf { key: Bytes::new(), number: 0, revision: 0, value: None, has_expired: false };
    let nodes =
        std::iter::successors(Some(leaf_hash(&leaf.encode())), |it| Some(node_hash(it, it)));
    let path = Path {
        width: 1 << LEVELS,
        positions: (number << LEVELS_IN_A_PART..(number + 1) << LEVELS_IN_A_PART).collect(),
        siblings: nodes.take(LEVELS).skip(LEVELS_IN_A_PART).collect(),
    };
    let leaves = Excerpt { items: vec![leaf; path.positions.len()], path };
    ChangesPart { leaves, values: Vec::new() }.encode().into()
}

/// Nothing certifies the changes of such a block, so a liar can make up as many as it likes.
#[tokio::test]
#[ignore = "long: it holds a gigabyte"]
async fn tiny_changes_count_for_the_memory_that_they_take() {
    /// They take 160 MB in messages, and just over a gigabyte in the client.
    const PARTS: u32 = 56;
    let truth = Truth::new(Protocol::default(), Certified::Directly);
    let mock = Mock::of(&of_version_1(&truth));
    let first = mock.answers.lock().changes[0].clone();
    let message = |number| ProvedChanges { part: part_of_tiny_changes(number), ..first.clone() };
    mock.answers.lock().changes = (0..PARTS).map(message).collect();

    let page = client_of(&truth, mock).kv().watch(Bytes::new(), 2).boxed().next().await;

    let error = page.unwrap().unwrap_err();
    assert!(matches!(&error, Error::Lied(lie) if lie.reason.contains("every limit")), "{error}");
}
