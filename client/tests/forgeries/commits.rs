//! Forged proofs that a block committed, or that it has a transaction.

use std::sync::Arc;

use futures::{StreamExt, stream::iter};
use suprabft_chain::{EpochInfo, EpochMark, Kind, Protocol, ValidatorIndex, pactus::Support};
use suprabft_client::{BlockRef, Client, Error, Genesis, Verdict, Wait};
use suprabft_crypto::Signature;

use crate::{
    chain::{certify, child, commit, committee, genesis, support},
    harness::{assert_caught, assert_caught_in},
    mock::Mock,
    story::{DATA, Story},
    truth::{Certified, Truth, certify_after},
};

const WRONG_PATH: &str = "does not lead from the transaction";

fn under(protocol: Protocol) -> Truth {
    Truth::new(protocol, Certified::Directly)
}

fn signatures(story: &mut Story) -> &mut Vec<(ValidatorIndex, Signature)> {
    Arc::make_mut(&mut story.commit.certificate.signatures)
}

#[tokio::test]
async fn a_changed_transaction_is_caught() {
    assert_caught(&[WRONG_PATH, "not those", "another transaction"], |truth, story| {
        let other = Story::new(&truth.second, &truth.second.root, "pay 99".into(), EpochMark::Open);
        (story.inclusions, story.transactions) = (other.inclusions, other.transactions);
        story.batches = other.batches;
    })
    .await;
}

#[tokio::test]
async fn a_wrong_path_is_caught() {
    assert_caught(&[WRONG_PATH], |_, story| story.inclusions[0].in_batch.siblings[0][0] ^= 1).await;
    assert_caught(&[WRONG_PATH], |_, story| story.inclusions[0].in_batch.positions[0] = 0).await;
    assert_caught(&[WRONG_PATH], |_, story| story.inclusions[0].in_block.width = 3).await;
}

#[tokio::test]
async fn too_little_weight_is_caught() {
    assert_caught(&["weight 2"], |_, story| signatures(story).truncate(2)).await;
}

#[tokio::test]
async fn a_repeated_signer_is_caught() {
    assert_caught(&["repeated"], |_, story| signatures(story)[1] = signatures(story)[0]).await;
}

#[tokio::test]
async fn mixed_kinds_are_caught() {
    assert_caught_in(&under(Protocol::Moonshot), &["signature is wrong"], |truth, story| {
        let header = story.commit.certificate.header.clone();
        signatures(story)[0] = certify(&truth.second, header, Kind::Optimistic).signatures[0];
    })
    .await;
}

#[tokio::test]
async fn a_small_order_signature_inside_a_certificate_is_caught() {
    assert_caught(&["signature is wrong"], |_, story| {
        signatures(story)[0].1.0 = std::array::from_fn(|at| u8::from(at == 0));
    })
    .await;
}

#[tokio::test]
async fn a_child_from_a_later_round_is_caught() {
    assert_caught_in(&under(Protocol::Moonshot), &["does not commit"], |truth, story| {
        story.commit = commit(&truth.second, story.header().clone(), 7)
    })
    .await;
}

#[tokio::test]
async fn a_certified_block_that_never_committed_is_caught() {
    assert_caught_in(&under(Protocol::Moonshot), &["does not commit"], |truth, story| {
        story.commit.certificate =
            certify(&truth.second, story.header().clone(), Kind::Normal).into();
    })
    .await;
}

#[tokio::test]
async fn votes_of_pactus_that_commit_nothing_are_caught() {
    for (votes, reason) in [
        (Support::Unanimous, "weight 3, and 4"),
        (Support::Precommits, "does not commit"),
        (Support::Backs, "does not commit"),
    ] {
        assert_caught_in(&under(Protocol::Pactus), &[reason], |truth, story| {
            story.commit.certificate = support(&truth.second, story.header().clone(), votes).into();
        })
        .await;
    }
}

#[tokio::test]
async fn an_after_last_block_is_caught() {
    assert_caught(&["never delivered", "another block"], |truth, story| {
        let Truth { second, .. } = truth;
        story.commit = Story::new(second, &second.root, DATA, EpochMark::AfterLast).commit;
        story.result = Some(truth.certify(story));
    })
    .await;
}

#[tokio::test]
async fn another_chain_is_caught() {
    assert_caught(&["another chain"], |truth, story| {
        let elsewhere = EpochInfo { genesis: genesis("other").digest(), ..truth.second.clone() };
        story.commit = commit(&elsewhere, story.header().clone(), 6);
    })
    .await;
}

#[tokio::test]
async fn a_retired_committee_is_caught_although_the_liar_hides_its_end() {
    assert_caught(&["had retired", "another block"], |Truth { first, .. }, story| {
        let parent = child(first, &first.root, 1, &[], EpochMark::Open);
        *story = Story::new(first, &parent, DATA, EpochMark::Open);
        story.result = Some(certify_after(0, first, story));
    })
    .await;
}

#[tokio::test]
async fn a_forged_successor_is_caught() {
    assert_caught(&["closing mark"], |_, story| story.epochs[0].change.committee = committee(1))
        .await;
}

#[tokio::test]
async fn a_client_with_only_a_liar_fails_and_names_it() {
    let mut truth = under(Protocol::default());
    truth.story.transactions.pop();
    let liar = Mock::of(&truth.story).serve();
    let client = Client::builder([&liar]).genesis(Genesis(truth.genesis)).build().unwrap();
    let result = client.block(BlockRef::Latest).await;
    assert!(matches!(result, Err(Error::Lied(lie)) if lie.endpoint == liar));
}

#[tokio::test]
async fn one_replica_cannot_refuse_what_the_others_take() {
    let Truth { genesis, story, .. } = under(Protocol::default());
    let endpoints = [Mock { refuses: true, ..Mock::of(&story) }.serve(), Mock::of(&story).serve()];
    let fresh = || Client::builder(&endpoints).genesis(Genesis(genesis.clone())).build().unwrap();
    fresh().submit(DATA).await.unwrap();
    let answer = fresh().submit_stream(iter([DATA]), Wait::Committed).next().await;
    assert!(matches!(answer.unwrap().unwrap().verdict, Verdict::Committed(_)));
}
