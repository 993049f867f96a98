//! Each check of a certificate or proof, with the one forgery that only it refuses.

mod pactus;
mod recovery;
mod snapshots;

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{
    Act, BLOCK_VERSION, Batch, BatchDigest, Block, CommitProof, Committed, Committee, Epoch,
    EpochChange, EpochMark, EpochProof, Exhibit, Genesis, HashedBatch, Header, HeaderFields,
    Height, Inclusion, Invalid, Kind, MAX_BLOCK_BATCHES, Parameters, PayloadDigest, Qc,
    ReceiptsProof, Round, SignedChange, Statement, Timestamp, TxId, Validator, ValidatorIndex,
    Verifier, Weight, moonshot::Evidence,
};
use suprabft_crypto::{Ed25519, SecretKey, Signature, Signer, merkle, sha256};

fn key(index: u16) -> SecretKey {
    SecretKey::from_seed([index as u8; 32])
}

fn genesis() -> Genesis {
    let validator = |index| Validator {
        name: format!("v{index}"),
        key: key(index).public(),
        weight: Weight(1),
    };
    let committee = Arc::new(Committee::new((0..4).map(validator).collect()).unwrap());
    Genesis::new("proofs".into(), committee, Parameters::default())
}

fn verifier() -> Verifier {
    Verifier::new(genesis().first_epoch(), Arc::new(Ed25519::default()))
}

fn root() -> Header {
    verifier().epoch().root.clone()
}

fn edited(header: &Header, edit: impl FnOnce(&mut HeaderFields)) -> Header {
    let mut fields = HeaderFields::clone(header);
    edit(&mut fields);
    Header::new(fields)
}

fn child(parent: &Header, round: u64) -> Header {
    edited(parent, |fields| {
        fields.round = Round(round);
        fields.height = parent.height.next();
        fields.parent = parent.digest();
        fields.proposer = ValidatorIndex(round as u16 % 4);
        fields.time = parent.time.next();
        fields.payload = PayloadDigest::of(&[]);
        fields.mark =
            if parent.mark == EpochMark::Open { EpochMark::Open } else { EpochMark::AfterLast };
    })
}

fn signatures(indices: &[u16], statement: Statement) -> Vec<(ValidatorIndex, Signature)> {
    let bytes = verifier().epoch().signed_bytes(statement);
    indices.iter().map(|index| (ValidatorIndex(*index), key(*index).sign(&bytes))).collect()
}

fn qc_by(indices: &[u16], header: &Header) -> Qc {
    let signatures =
        Arc::new(signatures(indices, Statement::Prepare(Kind::Normal, header.digest())));
    Qc { epoch: Epoch(0), kind: Kind::Normal, header: header.clone(), signatures }
}

fn qc(header: &Header) -> Qc {
    qc_by(&[0, 1, 2], header)
}

fn proof(header: &Header) -> CommitProof {
    CommitProof::direct(header.clone(), qc(&child(header, header.round.0 + 1)))
}

fn change_to(epoch: u64) -> SignedChange {
    let committee = verifier().epoch().committee.clone();
    let change = EpochChange { epoch: Epoch(epoch), committee, parameters: Parameters::default() };
    SignedChange { signatures: signatures(&[0, 1, 2], Statement::Change(change.digest())), change }
}

fn block_with(batches: Vec<BatchDigest>, mark: EpochMark) -> Block {
    let payload = PayloadDigest::of(&batches);
    let header =
        edited(&child(&root(), 1), |fields| (fields.payload, fields.mark) = (payload, mark));
    Block { header, batches, change: None }
}

#[test]
fn a_qc_needs_a_quorum_of_distinct_members_who_signed_just_that() {
    let first = child(&root(), 1);
    let check = |qc: Qc| qc.verify(&verifier());
    assert_eq!(check(qc(&first)), Ok(()));
    assert_eq!(
        check(qc_by(&[0, 1], &first)),
        Err(Invalid::Weight { found: Weight(2), needed: Weight(3) })
    );
    for indices in [&[0, 1, 1][..], &[2, 1, 0], &[0, 1, 2, 4]] {
        assert_eq!(check(qc_by(indices, &first)), Err(Invalid::Signer));
    }
    assert_eq!(check(Qc { kind: Kind::Fallback, ..qc(&first) }), Err(Invalid::Signature));
    assert_eq!(check(Qc { epoch: Epoch(1), ..qc(&first) }), Err(Invalid::Epoch));
    assert_eq!(qc(&first).round(), Round(1));
}

#[test]
fn only_the_root_is_certified_without_signatures() {
    assert_eq!(Qc::of_root(verifier().epoch()).verify(&verifier()), Ok(()));
    assert_eq!(qc(&root()).verify(&verifier()), Err(Invalid::Signer));
    assert!(qc_by(&[], &child(&root(), 1)).verify(&verifier()).is_err());
}

#[test]
fn a_header_has_the_epoch_the_version_and_the_leader_of_its_round() {
    let check = |edit: fn(&mut HeaderFields)| verifier().header(&edited(&child(&root(), 4), edit));
    assert_eq!(check(|_| {}), Ok(()));
    assert_eq!(check(|fields| fields.epoch = Epoch(1)), Err(Invalid::Epoch));
    assert_eq!(check(|fields| fields.version = BLOCK_VERSION + 1), Err(Invalid::Header));
    assert_eq!(check(|fields| fields.round = Round(0)), Err(Invalid::Header));
    assert_eq!(check(|fields| fields.proposer = ValidatorIndex(1)), Err(Invalid::Header));
}

#[test]
fn a_child_follows_its_parent_in_height_round_time_and_mark() {
    let parent = child(&root(), 2);
    let follows =
        |edit: fn(&mut HeaderFields)| edited(&child(&parent, 3), edit).is_child_of(&parent);
    assert!(follows(|_| {}));
    assert!(!follows(|fields| fields.parent.0[0] ^= 1));
    assert!(!follows(|fields| fields.height = Height(3)));
    assert!(!follows(|fields| fields.round = Round(2)));
    assert!(!follows(|fields| fields.time.0 -= 1));
    assert!(!follows(|fields| fields.mark = EpochMark::AfterLast));

    let last =
        edited(&parent, |fields| fields.mark = EpochMark::Last(change_to(1).change.digest()));
    let open = edited(&child(&last, 3), |fields| fields.mark = EpochMark::Open);
    let in_next_epoch = edited(&open, |fields| (fields.epoch, fields.round) = (Epoch(1), Round(1)));
    assert!(child(&last, 3).is_child_of(&last) && !open.is_child_of(&last));
    assert!(in_next_epoch.is_child_of(&last));
}

#[test]
fn only_a_certified_child_in_the_next_round_of_the_same_epoch_commits() {
    let first = child(&root(), 1);
    assert_eq!(proof(&first).verify(&verifier()), Ok(()));
    let stranger = child(&edited(&first, |fields| fields.time.0 += 1), 2);
    let in_next_epoch = edited(&child(&first, 2), |fields| fields.epoch = Epoch(1));
    for header in [child(&first, 3), stranger, in_next_epoch] {
        let forged = CommitProof { certificate: qc(&header).into(), ..proof(&first) };
        assert_eq!(forged.verify(&verifier()), Err(Invalid::NotCommitted));
    }
    let unsigned =
        CommitProof { certificate: qc_by(&[], &child(&first, 2)).into(), ..proof(&first) };
    assert!(unsigned.verify(&verifier()).is_err());
}

#[test]
fn an_ancestor_commits_only_through_an_unbroken_run_in_its_epoch() {
    let first = child(&root(), 1);
    let third = child(&first, 3);
    let indirect = proof(&third).extend_down(vec![first.clone()]);
    assert_eq!((&indirect.header, indirect.verify(&verifier())), (&first, Ok(())));
    assert!(proof(&third).is_direct() && !indirect.is_direct());
    for header in [child(&root(), 3), edited(&third, |fields| fields.epoch = Epoch(1))] {
        let forged = proof(&header).extend_down(vec![first.clone()]);
        assert_eq!(forged.verify(&verifier()), Err(Invalid::BrokenRun));
    }
}

#[test]
fn no_block_of_another_epoch_or_after_the_last_is_proved() {
    let check =
        |edit: fn(&mut HeaderFields)| proof(&edited(&child(&root(), 1), edit)).verify(&verifier());
    assert_eq!(check(|fields| fields.epoch = Epoch(1)), Err(Invalid::Epoch));
    assert_eq!(check(|fields| fields.mark = EpochMark::AfterLast), Err(Invalid::AfterLast));
}

#[test]
fn a_block_lists_what_its_header_says_once_each_and_within_the_limit() {
    let digests =
        |count: usize| (0..count).map(|n| BatchDigest(sha256(&n.to_be_bytes()))).collect();
    let check = |block: Block| verifier().block(&block);
    assert_eq!(check(block_with(digests(MAX_BLOCK_BATCHES), EpochMark::Open)), Ok(()));
    for forged in [
        block_with(digests(MAX_BLOCK_BATCHES + 1), EpochMark::Open),
        block_with(vec![BatchDigest([1; 32]); 2], EpochMark::Open),
        Block { batches: digests(1), ..block_with(digests(2), EpochMark::Open) },
    ] {
        assert_eq!(check(forged), Err(Invalid::Contents));
    }
    assert_eq!(check(block_with(digests(0), EpochMark::AfterLast)), Ok(()));
    assert_eq!(check(block_with(digests(1), EpochMark::AfterLast)), Err(Invalid::EpochMark));
}

#[test]
fn a_last_block_carries_the_change_that_it_names_signed_by_a_quorum() {
    let check = |named: &SignedChange, carried: SignedChange| {
        let last = block_with(Vec::new(), EpochMark::Last(named.change.digest()));
        verifier().block(&Block { change: Some(Arc::new(carried)), ..last })
    };
    let (next, later) = (change_to(1), change_to(2));
    assert_eq!(check(&next, next.clone()), Ok(()));
    assert_eq!(check(&later, next.clone()), Err(Invalid::EpochMark));
    assert_eq!(
        check(&later, later.clone()),
        Err(Invalid::Stale { found: Epoch(2), next: Epoch(1) })
    );
    let forged = SignedChange { signatures: later.signatures, ..next.clone() };
    assert_eq!(check(&next, forged), Err(Invalid::Signature));
}

#[test]
fn an_epoch_proof_hands_over_only_to_the_change_that_committed() {
    let change = change_to(1).change;
    let last = block_with(Vec::new(), EpochMark::Last(change.digest())).header;
    let next = EpochProof { change, commit: proof(&last) }.verify(&verifier()).unwrap();
    assert_eq!((next.epoch().number, &next.epoch().root), (Epoch(1), &last));
    let forged = EpochProof { change: change_to(2).change, commit: proof(&last) };
    assert_eq!(forged.verify(&verifier()).err(), Some(Invalid::EpochMark));
}

#[test]
fn a_committed_block_has_its_own_proof() {
    let block = block_with(Vec::new(), EpochMark::Open);
    let check = |header: &Header| {
        Committed { block: block.clone(), proof: Some(proof(header)) }.verify(&verifier())
    };
    assert_eq!(
        (check(&block.header), check(&child(&root(), 2))),
        (Ok(()), Err(Invalid::BrokenRun))
    );
}

fn batch_of(words: [&'static str; 2]) -> HashedBatch {
    let transactions = words.map(|word| (TxId::of(word.as_bytes()), Bytes::from(word)));
    HashedBatch::seal(&key(0), verifier().epoch(), Timestamp(1), &transactions)
}

#[test]
fn a_batch_is_signed_by_its_author_and_matches_its_header() {
    let [batch, other] = [["a", "b"], ["a", "c"]].map(|words| batch_of(words).batch().clone());
    let check = |batch| verifier().batch(batch).err();
    assert_eq!(check(batch.clone()), None);
    let resigned = Batch { signature: other.signature, ..batch.clone() };
    assert_eq!(check(resigned), Some(Invalid::Signature));
    assert_eq!(check(Batch { body: other.body, ..batch }), Some(Invalid::Contents));
}

#[test]
fn a_receipt_proves_just_its_transactions_in_just_its_block() {
    let batch = batch_of(["a", "b"]);
    let header = block_with(vec![batch.digest()], EpochMark::Open).header;
    let inclusion = Inclusion {
        batch: batch.batch().header,
        in_batch: merkle::Path::whole(2),
        in_block: merkle::Path::whole(1),
    };
    let receipts = ReceiptsProof { commit: proof(&header), inclusions: vec![inclusion.clone()] };
    let [a, b, c] = ["a", "b", "c"].map(|word| TxId::of(word.as_bytes()));
    assert_eq!(receipts.verify(&[a, b], &verifier()), Ok(()));
    for ids in [&[a][..], &[a, c], &[b, a], &[a, b, c]] {
        assert_eq!(receipts.verify(ids, &verifier()), Err(Invalid::Path));
    }
    assert_eq!(inclusion.verify(&[a, b], &child(&root(), 1)), Err(Invalid::Path));
}

#[test]
fn evidence_convicts_only_for_two_genuine_signatures_that_no_honest_validator_makes() {
    let block = child(&root(), 1);
    let rival = edited(&block, |fields| fields.time.0 += 1);
    let later = child(&root(), 2);
    let evidence = |act, first: (Kind, &Header), second: (Kind, &Header)| {
        let [first, second] = [first, second].map(|(kind, header)| {
            let statement = match act {
                Act::Proposal => Statement::Proposal(kind, header.digest()),
                _ => Statement::Prepare(kind, header.digest()),
            };
            Exhibit { kind, header: header.clone(), signature: signatures(&[1], statement)[0].1 }
        });
        Evidence { offender: key(1).public(), act, first, second }
    };
    let [optimistic, normal, fallback] = Kind::ALL;
    for (act, first, second, convicts) in [
        (Act::Prepare, normal, (normal, &rival), true),
        (Act::Prepare, normal, (normal, &block), false),
        (Act::Prepare, normal, (normal, &later), false),
        (Act::Prepare, normal, (fallback, &block), true),
        (Act::Prepare, normal, (optimistic, &rival), true),
        (Act::Prepare, normal, (optimistic, &block), false),
        (Act::Prepare, optimistic, (fallback, &rival), false),
        (Act::Proposal, normal, (normal, &rival), true),
        (Act::Proposal, normal, (optimistic, &rival), false),
    ] {
        let found = evidence(act, (first, &block), second).convicts(&verifier());
        assert_eq!(found, convicts, "{act}: {first}, and {second:?}");
    }

    let genuine = evidence(Act::Prepare, (normal, &block), (normal, &rival));
    let (mut one_forged, mut other_forged) = (genuine.clone(), genuine.clone());
    one_forged.first.signature = genuine.second.signature;
    other_forged.second.signature = genuine.first.signature;
    assert!(!one_forged.convicts(&verifier()) && !other_forged.convicts(&verifier()));
}

#[test]
fn a_statement_counts_only_for_the_validator_that_signed_it() {
    let statement = Statement::Timeout { round: Round(2), lock: Round(1) };
    let (_, signature) = signatures(&[1], statement)[0];
    let check = |index| verifier().signed_by_index(ValidatorIndex(index), statement, &signature);
    assert_eq!([1, 2, 4].map(check), [Ok(()), Err(Invalid::Signature), Err(Invalid::Signer)]);
}

#[test]
fn evidence_names_its_act_as_clients_are_told() {
    assert_eq!([Act::Proposal, Act::Prepare].map(|act| act.to_string()), ["proposal", "prepare"]);
}
