//! What the genesis of a recovery may keep, and which proofs hold under it.

use std::sync::Arc;

use suprabft_chain::{
    Branch, CommitProof, Epoch, EpochMark, Genesis, Header, Invalid, Kept, Parameters, Protocol,
    Qc, Round, Timestamp, Verifier,
};
use suprabft_crypto::Ed25519;

use super::{batch_of, change_to, child, edited, genesis, proof, qc, qc_by, root};

/// Blocks 1 to 4, in rounds of the same numbers.
fn blocks() -> [Header; 4] {
    let mut tip = root();
    [1, 2, 3, 4].map(|round| {
        tip = child(&tip, round);
        tip.clone()
    })
}

fn rival_of(header: &Header) -> Header {
    edited(header, |fields| fields.time = fields.time.plus(1000))
}

/// Block 2 has committed, and block 3 is certified.
fn kept() -> Kept {
    let [_, second, third, _] = blocks();
    Kept {
        last: third.digest(),
        epochs: Vec::new(),
        committed: Some(proof(&second)),
        certified: Some(Branch { ancestors: Vec::new(), certificate: qc(&third).into() }),
        drafted: Timestamp(1),
    }
}

fn recover(before: &Genesis, kept: Kept) -> Result<Genesis, Invalid> {
    before.recovered(
        kept,
        before.committee.clone(),
        before.parameters,
        Arc::new(Ed25519::default()),
    )
}

fn verifiers(genesis: &Genesis) -> Vec<Verifier> {
    genesis.verifiers(Arc::new(Ed25519::default()))
}

#[test]
fn a_recovery_keeps_only_what_a_quorum_has_signed() {
    let [_, second, third, fourth] = blocks();
    let check = |kept| recover(&genesis(), kept).map(drop);
    let up_to = |qc: Qc| Kept {
        last: qc.block(),
        certified: Some(Branch { ancestors: Vec::new(), certificate: qc.into() }),
        ..kept()
    };
    assert_eq!(check(kept()), Ok(()));
    assert_eq!(check(Kept { last: second.digest(), ..kept() }), Ok(()));
    assert_eq!(check(Kept { last: fourth.digest(), ..kept() }), Err(Invalid::BrokenRun));
    assert_eq!(check(up_to(qc(&fourth))), Err(Invalid::BrokenRun));
    assert!(matches!(check(up_to(qc_by(&[0, 1], &third))), Err(Invalid::Weight { .. })));
    let unsigned = Some(CommitProof::by_name(Protocol::Moonshot, &second));
    assert_eq!(check(Kept { committed: unsigned, ..kept() }), Err(Invalid::NotCommitted));
}

#[test]
fn a_recovery_never_goes_on_from_a_block_after_the_last_of_an_epoch() {
    let [first, second, ..] = blocks();
    let last =
        edited(&second, |fields| fields.mark = EpochMark::Last(change_to(1).change.digest()));
    let after = child(&last, 3);
    let up_to = |header: &Header| Kept {
        last: header.digest(),
        committed: Some(proof(&first)),
        certified: Some(Branch { ancestors: vec![last.clone()], certificate: qc(&after).into() }),
        ..kept()
    };
    assert!(recover(&genesis(), up_to(&last)).is_ok());
    assert_eq!(recover(&genesis(), up_to(&after)), Err(Invalid::AfterLast));
}

#[test]
fn old_proofs_hold_up_to_the_last_block_kept_and_no_further() {
    let past = &verifiers(&recover(&genesis(), kept()).unwrap())[0];
    let [first, second, third, fourth] = blocks();
    for header in [&first, &second, &third] {
        assert_eq!(proof(header).verify(past), Ok(()));
    }
    for header in [&fourth, &rival_of(&third)] {
        assert_eq!(proof(header).verify(past), Err(Invalid::GivenUp));
    }
    assert_eq!(CommitProof::by_name(Protocol::Moonshot, &third).verify(past), Ok(()));
    assert_eq!(
        CommitProof::by_name(Protocol::Moonshot, &rival_of(&first)).verify(past),
        Err(Invalid::NotCommitted)
    );
}

#[test]
fn the_same_keys_sign_other_bytes_after_each_different_recovery() {
    let [_, second, third, _] = blocks();
    let old = genesis();
    let new = recover(&old, kept()).unwrap();
    let shorter = recover(&old, Kept { last: second.digest(), ..kept() }).unwrap();
    let parameters = Parameters { max_transaction_bytes: 1, ..old.parameters };
    let scheme = Arc::new(Ed25519::default());
    let stricter = old.recovered(kept(), old.committee.clone(), parameters, scheme).unwrap();
    let later = recover(&old, Kept { drafted: Timestamp(2), ..kept() }).unwrap();
    let mut digests = [&old, &new, &shorter, &stricter, &later].map(Genesis::digest);
    digests.sort();
    assert!(digests.is_sorted_by(|a, b| a < b));

    let present = &verifiers(&new)[1];
    let epoch = present.epoch();
    assert_eq!((epoch.genesis, epoch.number, &epoch.root), (new.digest(), Epoch(1), &third));
    let next =
        edited(&child(&third, 1), |fields| (fields.epoch, fields.round) = (Epoch(1), Round(1)));
    assert_eq!(Qc { epoch: Epoch(1), ..qc(&next) }.verify(present), Err(Invalid::Signature));
}

#[test]
fn a_second_recovery_cannot_bring_back_what_the_first_gave_up() {
    let [_, second, third, fourth] = blocks();
    let first = recover(&genesis(), kept()).unwrap();
    let by_commit = |proof: CommitProof| Kept {
        last: proof.header.digest(),
        committed: Some(proof),
        certified: None,
        ..kept()
    };
    assert_eq!(recover(&first, by_commit(proof(&fourth))), Err(Invalid::GivenUp));
    let branch = Some(Branch { ancestors: Vec::new(), certificate: qc(&fourth).into() });
    let by_branch = Kept { last: fourth.digest(), certified: branch, ..by_commit(proof(&third)) };
    assert_eq!(recover(&first, by_branch), Err(Invalid::GivenUp));

    // It may give up more, as when whoever alone had block 3 is gone.
    let again = recover(&first, by_commit(proof(&second))).unwrap();
    assert_eq!(proof(&third).verify(&verifiers(&again)[0]), Err(Invalid::GivenUp));
    assert_eq!((again.lineage().count(), again.origin()), (3, &genesis()));
}

#[test]
fn a_batch_from_before_a_recovery_stays_good() {
    let present = &verifiers(&recover(&genesis(), kept()).unwrap())[1];
    assert!(present.batch(batch_of(["a", "b"]).batch().clone()).is_ok());
}
