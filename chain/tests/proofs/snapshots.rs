//! Which snapshot a joiner trusts, and what a replay window changes in encodings and proofs.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{
    Block, CommitProof, Committed, Committee, EpochInfo, EpochMark, EpochProof, GenesisDigest,
    HashedBatch, Header, Inclusion, Invalid, Manifest, Offers, Parameters, PayloadDigest,
    ReceiptsProof, SnapshotOffer, Timestamp, TxId, Validator, Weight,
};
use suprabft_crypto::{Ed25519, Signer, codec::Codec, merkle};

use super::{change_to, child, edited, genesis, key, proof, qc_by, root, verifier};

fn offers() -> Offers {
    Offers::new(&genesis(), Arc::new(Ed25519::default()))
}

fn anchor(header: &Header) -> Committed {
    let block = Block { header: header.clone(), batches: Vec::new(), change: None };
    Committed { block, proof: Some(proof(header)) }
}

fn offer(index: u16, state: u8) -> SnapshotOffer {
    let block = child(&root(), 1);
    let anchor = anchor(&block);
    let manifest =
        Manifest { block, results: Default::default(), ids: Vec::new(), state: vec![[state; 32]] };
    SnapshotOffer::sign(manifest, anchor, &key(index), genesis().digest())
}

#[test]
fn a_snapshot_is_believed_once_a_third_of_the_weight_has_signed_the_same() {
    let mut offers = offers();
    // The last is no validator.
    for (index, state) in [(0, 1), (0, 1), (1, 2), (9, 1)] {
        offers.add(key(index).public(), offer(index, state)).unwrap();
        assert_eq!(offers.agreed(), None);
    }
    offers.add(key(2).public(), offer(2, 1)).unwrap();
    assert_eq!(offers.agreed().unwrap().manifest, offer(0, 1).manifest);
}

#[test]
fn an_offer_needs_its_senders_signature_for_this_genesis_and_the_proof_of_its_block() {
    let check = |offer: SnapshotOffer| offers().add(key(0).public(), offer);
    let SnapshotOffer { manifest, anchor: sound, .. } = offer(0, 1);
    assert_eq!(check(offer(1, 1)), Err(Invalid::Signature));
    assert_eq!(
        check(SnapshotOffer { manifest: offer(0, 2).manifest, ..offer(0, 1) }),
        Err(Invalid::Signature)
    );
    let foreign =
        SnapshotOffer::sign(manifest.clone(), sound.clone(), &key(0), GenesisDigest([1; 32]));
    assert_eq!(check(foreign), Err(Invalid::Signature));

    let with = |anchor| check(SnapshotOffer { anchor, ..offer(0, 1) });
    assert_eq!(with(anchor(&child(&root(), 2))), Err(Invalid::Anchor));
    assert_eq!(with(Committed { proof: None, ..sound.clone() }), Err(Invalid::Anchor));
    let qc = qc_by(&[0, 1], &child(&manifest.block, 2));
    let weak = Some(CommitProof { certificate: qc.into(), ..proof(&manifest.block) });
    assert!(matches!(with(Committed { proof: weak, ..sound }), Err(Invalid::Weight { .. })));
}

#[test]
fn a_retired_committee_counts_for_nothing() {
    let mut change = change_to(1).change;
    let heir = Validator { name: "heir".into(), key: key(9).public(), weight: Weight(1) };
    change.committee = Arc::new(Committee::new(vec![heir]).unwrap());
    let last =
        edited(&child(&child(&root(), 1), 2), |it| it.mark = EpochMark::Last(change.digest()));
    let mut offers = offers();
    offers.add_epoch(EpochProof { change, commit: proof(&last) }).unwrap();
    for index in 0..4 {
        offers.add(key(index).public(), offer(index, 1)).unwrap();
    }
    assert_eq!(offers.agreed(), None);
    offers.add(key(9).public(), offer(9, 2)).unwrap();
    // The change is above its block, and comes with the blocks that follow.
    assert_eq!(offers.agreed().unwrap().epochs, []);
}

fn with_window() -> Parameters {
    Parameters { replay_window: Some(Duration::from_secs(10)), ..Parameters::default() }
}

#[test]
fn parameters_without_a_window_keep_their_encoding() {
    assert_eq!(Parameters::default().encode(), ((1_u64 << 20, 16_u64 << 20), 10_000_u64).encode());
    assert_eq!(Parameters::decode(with_window().encode()), Ok(with_window()));
}

#[test]
fn a_batch_that_had_expired_proves_no_delivery() {
    let epoch = EpochInfo { parameters: with_window(), ..EpochInfo::clone(verifier().epoch()) };
    let id = TxId::of(b"late");
    let check = |sealed: u64| {
        let batch =
            HashedBatch::seal(&key(0), &epoch, Timestamp(sealed), &[(id, Bytes::from("late"))]);
        let header = edited(&child(&root(), 1), |fields| {
            fields.time = Timestamp(100_000_000);
            fields.payload = PayloadDigest::of(&[batch.digest()]);
        });
        let whole = || merkle::Path::whole(1);
        let inclusion =
            Inclusion { batch: batch.batch().header, in_batch: whole(), in_block: whole() };
        let proof = ReceiptsProof { commit: proof(&header), inclusions: vec![inclusion] };
        proof.verify(&[id], &verifier().of(epoch.clone()))
    };
    assert_eq!(check(95_000_001), Ok(()));
    assert_eq!(check(95_000_000), Err(Invalid::Expired));
}
