//! A watch whose replica hides or alters a change. Every path that it sends is valid on its own.

use suprabft_chain::{ChangeLeaf, MerkleList};

use crate::{
    calls::Call,
    harness::{Honest, assert_caught},
    mock::Mock,
    story::{changes, part},
    truth::Truth,
};

const INCOMPLETE: &str = "leaves out some of the block's changes";
const UNCERTIFIED: &str = "does not lead to the certified result";

/// The liar sends the leaves at these positions, one list for each part. The truth is 1 to 7.
async fn assert_incomplete(parts: &[&[u32]]) {
    assert_caught(&[INCOMPLETE], |_, story| {
        story.parts = parts.iter().map(|positions| part(&changes(), positions)).collect();
    })
    .await;
}

#[tokio::test]
async fn a_change_hidden_at_the_start_of_the_prefix_is_caught() {
    assert_incomplete(&[&[3, 4, 5, 6, 7]]).await;
    assert_incomplete(&[&[1, 3, 4, 5, 6, 7]]).await;
}

#[tokio::test]
async fn a_change_hidden_in_the_middle_of_the_prefix_is_caught() {
    assert_incomplete(&[&[1, 2, 3, 5, 6, 7]]).await;
    assert_incomplete(&[&[1, 2, 3], &[5, 6, 7]]).await;
}

#[tokio::test]
async fn a_change_hidden_at_the_end_of_the_prefix_is_caught() {
    assert_incomplete(&[&[1, 2, 3, 4, 5, 7]]).await;
    assert_incomplete(&[&[1, 2, 3, 4, 5], &[7]]).await;
}

#[tokio::test]
async fn hiding_the_whole_prefix_is_caught() {
    assert_incomplete(&[&[1, 7]]).await;
    assert_incomplete(&[&[7, 8]]).await;
    assert_caught(&[UNCERTIFIED], |_, story| {
        story.parts = vec![part(&MerkleList::new(Vec::new()), &[])];
    })
    .await;
}

#[tokio::test]
async fn a_part_that_is_left_out_or_sent_twice_is_caught() {
    assert_incomplete(&[&[4, 5, 6], &[7]]).await;
    assert_incomplete(&[&[1, 2, 3], &[7]]).await;
    assert_incomplete(&[&[1, 2, 3], &[1, 2, 3], &[4, 5, 6], &[7]]).await;
}

/// A stream that ends early is no lie, since the replica may have stopped.
#[tokio::test]
async fn a_watch_shows_nothing_of_a_block_whose_last_part_is_missing() {
    for truth in Truth::all() {
        let mut story = truth.story.clone();
        story.parts.truncate(1);
        let (liar, honest) = (Mock::of(&story).serve(), Honest::start(&truth).await);
        let expected = (honest.answer(Call::Watch).await, None);
        assert_eq!(honest.answer_after(&liar, Call::Watch).await, expected);
    }
}

#[tokio::test]
async fn a_list_that_lacks_a_change_is_caught() {
    assert_caught(&[UNCERTIFIED], |_, story| {
        let mut leaves = changes().items().to_vec();
        leaves.remove(4);
        story.parts = vec![part(&ChangeLeaf::list(leaves), &[1, 2, 3, 4, 5, 6])];
    })
    .await;
}

#[tokio::test]
async fn a_value_that_is_altered_moved_or_left_out_is_caught() {
    assert_caught(&[UNCERTIFIED], |_, story| story.parts[0].values[0] = "won".into()).await;
    assert_caught(&[UNCERTIFIED], |_, story| story.parts[0].values.swap(0, 1)).await;
    assert_caught(&[UNCERTIFIED], |_, story| story.parts[0].values.truncate(1)).await;
}
