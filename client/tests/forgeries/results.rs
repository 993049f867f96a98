//! Forged claims about what a block did: its deliveries, their indexes and their outcomes.

use std::sync::Arc;

use suprabft_chain::{
    Delivery, DeliveryRun, EpochInfo, EpochMark, ResultCertificate, ResultHeader, Statement,
};
use suprabft_client::{Error, kv::Change};

use crate::{
    calls::{Call, Seen},
    chain::{child, commit, genesis, sign},
    harness::{Honest, assert_caught, assert_caught_in, client_of},
    mock::Mock,
    story::{DATA, FAILURE, OLD, OTHER, Story, certificate, inclusion},
    truth::{Certified, Truth, certify_after},
};

const UNCERTIFIED: &str = "does not lead to the certified result";
const MISDELIVERED: &str = "a repeat as delivered, or a delivery as a repeat";
const NOT_DELIVERED: &str = "does not show that the block delivered";
const WRONG_SIGNATURE: &str = "signature is wrong";

fn certificate_of(story: &mut Story) -> &mut ResultCertificate {
    &mut story.result.as_mut().unwrap().certificate
}

fn proved_header(story: &mut Story) -> &mut ResultHeader {
    let result = story.result.as_mut().unwrap();
    result.earlier.as_mut().map_or(&mut result.certificate.header, |(header, _)| header)
}

/// The other tests compare with what an honest replica gets accepted, so this one says what that is.
#[tokio::test]
async fn an_honest_replica_proves_every_answer() {
    for truth in Truth::all() {
        let (honest, digest) = (Honest::start(&truth).await, truth.story.header().digest());
        let receipts = &honest.known.receipts;
        let found = receipts.iter().map(|it| (it.height, it.block, it.index, it.verified));
        assert_eq!(Vec::from_iter(found), [(2, digest, 0, true), (2, digest, 1, true)]);
        let failure = Err(FAILURE.to_owned());
        assert_eq!(honest.answer(Call::Submit).await, Seen::Receipts(vec![receipts[0]]));
        assert_eq!(
            honest.answer(Call::Execute).await,
            Seen::Executed(receipts[0], failure.clone())
        );
        let outcomes = vec![failure.clone(), Ok("done".into())];
        assert_eq!(honest.answer(Call::Outcomes).await, Seen::Outcomes(outcomes));

        for (call, expected) in [(Call::Block, vec![DATA, OTHER]), (Call::Subscribe, vec![DATA])] {
            let Seen::Block(block) = honest.answer(call).await else { panic!() };
            let data = Vec::from_iter(block.transactions.into_iter().map(|it| it.data));
            assert_eq!((block.digest, block.verified, data), (digest, true, expected));
        }

        let Seen::Changes(page) = honest.answer(Call::Watch).await else { panic!() };
        let changes = [
            Change::new(2, 1, "p/3".into(), Some("three".into())),
            Change::new(2, 3, "p/1".into(), Some("one".into())),
            Change::new(2, 5, "p/2".into(), None),
            Change::new(2, 6, "p/1".into(), Some("uno".into())),
            Change::new(2, 8, "p/4".into(), Some("four".into())),
        ];
        assert_eq!((page.through, page.verified, page.changes), (2, true, changes.to_vec()));

        let Seen::Proven(proven, executed) = honest.answer(Call::Proof).await else { panic!() };
        assert_eq!((proven.block, proven.index, proven.ok), (digest, Some(0), Some(false)));
        assert_eq!(executed, Some((DATA, failure)));
    }
}

#[tokio::test]
async fn a_repeat_shown_as_delivered_is_caught() {
    assert_caught(&[MISDELIVERED], |_, story| story.delivery.skipped = vec![3]).await;
    assert_caught(&["not those"], |_, story| story.delivery.skipped = vec![0]).await;
}

#[tokio::test]
async fn a_delivery_shown_as_a_repeat_is_caught() {
    assert_caught(&[MISDELIVERED], |_, story| story.delivery.skipped = vec![0, 1, 3]).await;
    assert_caught(&[MISDELIVERED], |_, story| story.delivery.skipped = vec![0, 2, 3]).await;
}

#[tokio::test]
async fn deliveries_that_are_forged_together_with_their_runs_are_caught() {
    assert_caught(&[UNCERTIFIED, MISDELIVERED], |_, story| {
        story.delivery = Delivery { skipped: vec![3] };
        story.runs = DeliveryRun::list(&story.delivery, [2, 2]).items().to_vec();
        story.indexes = vec![1, 2];
    })
    .await;
}

#[tokio::test]
async fn a_receipt_for_the_second_copy_in_a_block_is_caught() {
    assert_caught(&[NOT_DELIVERED], |_, story| {
        story.inclusions[0] = inclusion(&story.batches, 1, 1);
    })
    .await;
}

#[tokio::test]
async fn a_receipt_for_what_an_earlier_block_delivered_is_caught() {
    for truth in Truth::all() {
        let mut story = truth.story.clone();
        story.inclusions[0] = inclusion(&story.batches, 0, 0);
        let error = client_of(&truth, Mock::of(&story)).submit(OLD).await.unwrap_err();
        assert!(matches!(&error, Error::Lied(it) if it.reason.contains(NOT_DELIVERED)), "{error}");
    }
}

#[tokio::test]
async fn index_999_is_caught() {
    assert_caught(&["another index"], |_, story| story.indexes[0] = 999).await;
    assert_caught(&["another index"], |_, story| story.indexes[1] = 999).await;
}

#[tokio::test]
async fn a_failure_shown_as_a_success_is_caught() {
    assert_caught(&[UNCERTIFIED], |_, story| story.outcomes[0].failed = false).await;
}

#[tokio::test]
async fn a_false_outcome_under_a_header_to_match_is_caught() {
    for truth in Truth::all() {
        let is_direct = matches!(truth.certified, Certified::Directly);
        let reason = if is_direct { WRONG_SIGNATURE } else { UNCERTIFIED };
        assert_caught_in(&truth, &[reason], |truth, story| {
            story.outcomes[0].failed = false;
            *proved_header(story) = truth.certify(story).header().clone();
        })
        .await;
    }
}

/// Validators execute blocks before they commit, so the rival's certificate is genuine.
#[tokio::test]
async fn the_result_of_a_rival_block_that_never_committed_is_caught() {
    assert_caught(&["that of another block"], |truth, story| {
        let Truth { second, .. } = truth;
        story.outcomes[0].failed = false;
        let batches = Vec::from_iter(story.batches.iter().map(|batch| batch.digest()));
        let rival = child(second, &second.root, 4, &batches, EpochMark::Open);
        let rival = Story { commit: commit(second, rival, 5), ..story.clone() };
        story.result = Some(truth.certify(&rival));
    })
    .await;
}

#[tokio::test]
async fn a_certificate_of_a_committee_that_retired_before_the_block_is_caught() {
    assert_caught(&["another epoch"], |truth, story| {
        story.outcomes[0].failed = false;
        story.result = Some(certify_after(1, &truth.first, story));
    })
    .await;
    assert_caught(&[WRONG_SIGNATURE], |truth, story| {
        story.outcomes[0].failed = false;
        story.result = Some(certify_after(0, &truth.first, story));
    })
    .await;
}

#[tokio::test]
async fn a_certificate_of_an_epoch_that_has_no_proof_is_caught() {
    assert_caught(&["no proof of epoch 3"], |truth, story| {
        let unproved = EpochInfo { number: truth.third.number.next(), ..truth.third.clone() };
        story.result = Some(certify_after(1, &unproved, story));
    })
    .await;
}

#[tokio::test]
async fn too_little_weight_is_caught() {
    assert_caught(&["weight 2"], |_, story| {
        Arc::make_mut(&mut certificate_of(story).signatures).truncate(2);
    })
    .await;
}

#[tokio::test]
async fn a_repeated_signer_is_caught() {
    assert_caught(&["repeated"], |_, story| {
        let signatures = Arc::make_mut(&mut certificate_of(story).signatures);
        signatures[1] = signatures[0];
    })
    .await;
}

#[tokio::test]
async fn signatures_for_another_chain_or_statement_are_caught() {
    assert_caught(&[WRONG_SIGNATURE], |truth, story| {
        let elsewhere = EpochInfo { genesis: genesis("other").digest(), ..truth.second.clone() };
        story.result = Some(certify_after(0, &elsewhere, story));
    })
    .await;
    assert_caught(&[WRONG_SIGNATURE], |truth, story| {
        story.result = Some(certify_after(0, &truth.second, story));
        let statement = Statement::Snapshot(proved_header(story).digest());
        certificate_of(story).signatures = sign(&truth.second, statement);
    })
    .await;
}

#[tokio::test]
async fn a_header_that_is_not_in_the_certified_history_is_caught() {
    assert_caught(&[UNCERTIFIED], |truth, story| {
        let real = proved_header(story).clone();
        story.outcomes[0].failed = false;
        story.result = Some(certify_after(1, &truth.second, story));
        *certificate_of(story) = certificate(&truth.second, real);
    })
    .await;
}

#[tokio::test]
async fn a_bare_inclusion_proof_for_a_block_of_version_2_is_caught() {
    assert_caught(&["unreadable"], |_, story| story.result = None).await;
}
