//! What `Proof::verify` makes of a file that anyone may have written.

use bytes::Bytes;
use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{EpochMark, MerkleList, Protocol, TxId};
use suprabft_client::{Error, Genesis, Proof, Proven};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{Answer, Command, Request};

use crate::{
    story::{DATA, Story, inclusion},
    truth::{Certified, Truth, certify_after},
};

fn file_of(story: &Story) -> ProofFile {
    let answer = story.answers().proof.unwrap();
    let claim = Claim::of_transaction(answer.data, answer.receipt.unwrap()).unwrap();
    ProofFile { epochs: story.epochs[..claim.epoch().0.max(1) as usize].to_vec(), claim }
}

fn verify(truth: &Truth, file: &ProofFile) -> Result<Proven, Error> {
    file.to_string().parse::<Proof>()?.verify(&Genesis(truth.genesis.clone()))
}

#[track_caller]
fn assert_invalid(truth: &Truth, file: &ProofFile, words: &str) {
    let result = verify(truth, file);
    assert!(matches!(&result, Err(Error::InvalidProof(why)) if why.contains(words)), "{result:?}");
}

#[track_caller]
fn assert_forgery_is_invalid(words: &str, forge: impl Fn(&Truth, &mut Story)) {
    for truth in Truth::all() {
        let mut story = truth.story.clone();
        forge(&truth, &mut story);
        assert_invalid(&truth, &file_of(&story), words);
    }
}

#[test]
fn no_byte_of_a_proof_can_change() {
    for certified in Certified::ALL {
        let truth = Truth::new(Protocol::default(), certified);
        let ProofFile { epochs, claim } = file_of(&truth.story);
        let whole = (epochs, claim).encode();
        let verify_bytes = |bytes: Vec<u8>| {
            let (epochs, claim) = Codec::decode(bytes).ok()?;
            verify(&truth, &ProofFile { epochs, claim }).ok()
        };
        assert_eq!(verify_bytes(whole.clone()).unwrap().index, Some(0));
        for at in 0..whole.len() {
            let mut altered = whole.clone();
            altered[at] ^= 1 << (at % 8);
            assert_eq!(verify_bytes(altered), None, "byte {at}, certified {certified:?}");
        }
    }
}

#[test]
fn a_bare_inclusion_proof_for_a_block_of_version_2_is_invalid() {
    for truth in Truth::all() {
        let claim = Claim::Transaction(TxId::of(&DATA), truth.story.receipts_proof(1));
        let file = ProofFile { claim, ..file_of(&truth.story) };
        assert_invalid(&truth, &file, "lacks the transaction's outcome");
    }
}

#[test]
fn a_proof_of_a_repeat_is_invalid() {
    assert_forgery_is_invalid("does not show that the block delivered", |_, story| {
        story.inclusions[0] = inclusion(&story.batches, 1, 1);
    });
}

#[test]
fn a_proof_with_the_outcome_of_another_transaction_is_invalid() {
    for truth in Truth::all() {
        let mut file = file_of(&truth.story);
        let Claim::Outcome(_, _, result) = &mut file.claim else { panic!() };
        result.outcomes = Some(MerkleList::new(truth.story.outcomes.clone()).covering(&[1]));
        assert_invalid(&truth, &file, "lacks the transaction's outcome");
    }
}

#[test]
fn a_proof_with_the_result_of_a_rival_block_is_invalid() {
    assert_forgery_is_invalid("that of another block", |truth, story| {
        let rival = Story::new(&truth.second, &truth.second.root, "pay 99".into(), EpochMark::Open);
        story.result = Some(truth.certify(&rival));
    });
}

#[test]
fn a_proof_by_a_committee_that_retired_before_the_block_is_invalid() {
    assert_forgery_is_invalid("another epoch", |truth, story| {
        story.result = Some(certify_after(1, &truth.first, story));
    });
}

#[test]
fn a_proof_without_the_epoch_of_its_certificate_is_invalid() {
    let truth = Truth::new(Protocol::default(), Certified::InLaterEpoch);
    let mut file = file_of(&truth.story);
    file.epochs.pop();
    assert_invalid(&truth, &file, "another epoch");
}

#[test]
fn a_lost_compare_and_swap_verifies_with_ok_false() {
    let swap = Command::Swap("owner".into(), Some("bob".into()), "carol".into());
    let swap = Request::Single(swap, None).with_nonce([0; 16]);
    for truth in Truth::all() {
        for has_won in [false, true] {
            let mut answer = Answer::default();
            answer.ok = has_won;
            let mut story =
                Story::new(&truth.second, &truth.second.root, swap.clone(), EpochMark::Open);
            (story.outcomes[0].failed, story.outcomes[0].data) =
                (false, Bytes::from(answer.encode()));
            story.epochs = truth.story.epochs.clone();
            story.result = Some(truth.certify(&story));
            assert_eq!(verify(&truth, &file_of(&story)).unwrap().ok, Some(has_won));
        }
    }
}
