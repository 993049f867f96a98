//! A liar alters each field and each byte of each answer in turn.

use suprabft_chain::Protocol;
use suprabft_client::Error;

use crate::{
    calls::Call,
    harness::{Honest, client_of},
    mock::Mock,
    mutator::{byte_mutants, field_mutants},
    truth::{Certified, Truth},
};

/// Some fields are ignored or have no proof, so the client may accept the answer. Its caller must see the
/// truth either way.
async fn alter_each_field(truth: &Truth, call: Call) {
    let (honest, mock) = (Honest::start(truth).await, Mock::of(&truth.story));
    let (expected, answers) = (honest.answer(call).await, mock.answers.clone());
    let liar = mock.serve();
    let mut lies = 0;
    for mutant in field_mutants(&call.answer(truth.story.answers())) {
        if call.answer(mutant.clone()) != mutant {
            continue;
        }
        *answers.lock() = mutant;
        let (seen, reason) = honest.answer_after(&liar, call).await;
        assert_eq!(seen, expected, "{:?}", answers.lock());
        lies += usize::from(reason.is_some());
    }
    assert!(lies >= 10, "only {lies} lies were reported");
}

/// Every one of these bytes is under a digest or a signature, so the client must refuse each answer.
async fn alter_each_byte(truth: &Truth, call: Call) {
    let (honest, mock) = (Honest::start(truth).await, Mock::of(&truth.story));
    let answers = mock.answers.clone();
    // A client goes on asking its only replica, which saves thousands of connections.
    let client = client_of(truth, mock);
    let mutants = byte_mutants(&call.answer(truth.story.answers()));
    assert!(mutants.len() > 800, "only {} mutants", mutants.len());
    for mutant in mutants {
        *answers.lock() = mutant;
        let result = call.make(&client, &honest.known).await;
        assert!(matches!(result, Err(Error::Lied(_))), "{result:?} from {:?}", answers.lock());
    }
    *answers.lock() = truth.story.answers();
    assert_eq!(call.make(&client, &honest.known).await, Ok(honest.answer(call).await));
}

/// The protocol affects only the commit proof, so each kind of certificate is tried under just one.
async fn alter(call: Call) {
    for (certified, protocol) in Certified::ALL.into_iter().zip(Protocol::ALL.iter().cycle()) {
        let truth = Truth::new(*protocol, certified);
        alter_each_field(&truth, call).await;
        alter_each_byte(&truth, call).await;
    }
}

#[tokio::test]
async fn no_altered_receipt_misleads() {
    alter(Call::Submit).await;
}

#[tokio::test]
async fn no_altered_stream_of_receipts_misleads() {
    alter(Call::SubmitStream).await;
}

#[tokio::test]
async fn no_altered_answer_to_execute_misleads() {
    alter(Call::Execute).await;
}

#[tokio::test]
async fn no_altered_outcomes_mislead() {
    alter(Call::Outcomes).await;
}

#[tokio::test]
async fn no_altered_block_misleads() {
    alter(Call::Block).await;
}

#[tokio::test]
async fn no_altered_filtered_subscription_misleads() {
    alter(Call::Subscribe).await;
}

#[tokio::test]
async fn no_altered_watch_misleads() {
    alter(Call::Watch).await;
}

#[tokio::test]
async fn no_altered_transaction_proof_misleads() {
    alter(Call::Proof).await;
}
