//! Pactus's certificates, commit proofs and evidence.

use std::sync::Arc;

use suprabft_chain::{
    Ballot, Certificate, Choice, CommitProof, Epoch, EpochMark, Evidence, Genesis, Header, Invalid,
    Protocol, Round, Statement, Step, ValidatorIndex, Verifier, Weight,
    pactus::{self, BlockCertificate, Exhibit, Support},
};
use suprabft_crypto::{Ed25519, Signature, Signer, codec::Codec};

use super::{child, edited, genesis, key};

fn verifier() -> Verifier {
    let genesis = Genesis { protocol: Protocol::Pactus, ..genesis() };
    Verifier::new(genesis.first_epoch(), Arc::new(Ed25519::default()))
}

fn first() -> Header {
    child(&verifier().epoch().root, 1)
}

fn sign(index: u16, ballot: Ballot) -> Signature {
    key(index).sign(&verifier().epoch().signed_bytes(Statement::Ballot(ballot)))
}

fn certificate(support: Support, header: &Header, indices: &[u16]) -> BlockCertificate {
    let ballot = Ballot::at(header, support.choice(header.digest()));
    let signatures =
        indices.iter().map(|index| (ValidatorIndex(*index), sign(*index, ballot))).collect();
    BlockCertificate::new(support, header.clone(), Arc::new(signatures))
}

fn check(certificate: BlockCertificate) -> Result<(), Invalid> {
    let proof = CommitProof::direct(certificate.header.clone(), certificate);
    assert_eq!(CommitProof::decode(proof.encode()).as_ref(), Ok(&proof));
    proof.verify(&verifier())
}

#[test]
fn only_all_precommits_or_a_quorum_of_keeps_commit() {
    let of = |support, indices: &[u16]| check(certificate(support, &first(), indices));
    let too_few =
        |found, needed| Err(Invalid::Weight { found: Weight(found), needed: Weight(needed) });
    assert_eq!(of(Support::Unanimous, &[0, 1, 2, 3]), Ok(()));
    assert_eq!(of(Support::Keeps(Step(5)), &[0, 2, 3]), Ok(()));
    assert_eq!(of(Support::Unanimous, &[0, 1, 2]), too_few(3, 4));
    assert_eq!(of(Support::Unanimous, &[0, 1, 2, 2]), Err(Invalid::Signer));
    assert_eq!(of(Support::Keeps(Step(0)), &[0, 1]), too_few(2, 3));
    assert_eq!(of(Support::Backs, &[0, 1, 2, 3]), Err(Invalid::NotCommitted));
    assert_eq!(of(Support::Precommits, &[0, 1, 2, 3]), Err(Invalid::NotCommitted));
}

#[test]
fn no_signature_passes_for_another_vote_step_block_or_epoch() {
    let all = [0, 1, 2, 3];
    let backs = certificate(Support::Backs, &first(), &all);
    let keeps = certificate(Support::Keeps(Step(0)), &first(), &all);
    let rival = edited(&first(), |fields| fields.time = fields.time.next());
    for forged in [
        BlockCertificate { support: Support::Unanimous, ..backs.clone() },
        BlockCertificate { support: Support::Keeps(Step(0)), ..backs },
        BlockCertificate { support: Support::Keeps(Step(1)), ..keeps.clone() },
        BlockCertificate { header: rival.clone(), ..keeps.clone() },
    ] {
        assert_eq!(check(forged), Err(Invalid::Signature));
    }
    assert_eq!(check(BlockCertificate { epoch: Epoch(1), ..keeps.clone() }), Err(Invalid::Epoch));
    assert_eq!(CommitProof::direct(rival, keeps).verify(&verifier()), Err(Invalid::NotCommitted));
}

#[test]
fn a_block_is_proved_through_its_descendants_and_never_without_signatures() {
    let second = certificate(Support::Unanimous, &child(&first(), 3), &[0, 1, 2, 3]);
    let proof = CommitProof::direct(second.header.clone(), second).extend_down(vec![first()]);
    assert_eq!(proof.verify(&verifier()), Ok(()));
    assert!(check(BlockCertificate::of_root(verifier().epoch())).is_err());
    assert!(CommitProof::by_name(Protocol::Pactus, &first()).verify(&verifier()).is_err());
}

#[test]
fn a_recovery_can_keep_a_block_that_a_weak_quorum_has_precommitted() {
    let verify = |header: &Header, indices: &[u16]| {
        Certificate::from(certificate(Support::Precommits, header, indices)).verify(&verifier())
    };
    assert_eq!(verify(&first(), &[1, 3]), Ok(()));
    assert!(matches!(verify(&first(), &[1]), Err(Invalid::Weight { .. })));
    let after_last = edited(&first(), |fields| fields.mark = EpochMark::AfterLast);
    assert_eq!(verify(&after_last, &[1, 3]), Err(Invalid::AfterLast));
}

#[test]
fn neither_protocol_takes_the_others_proofs() {
    assert_eq!(super::proof(&first()).verify(&verifier()), Err(Invalid::Protocol));
    let ours = Certificate::from(certificate(Support::Unanimous, &first(), &[0, 1, 2, 3]));
    assert_eq!(ours.verify(&super::verifier()), Err(Invalid::Protocol));
}

#[test]
fn evidence_is_two_values_where_one_is_allowed() {
    let (x, y) = (first().digest(), child(&first(), 2).digest());
    let ballot = |choice| Ballot::at(&first(), choice);
    let convicts = |one: Ballot, other: Ballot, signer| {
        let [first, second] =
            [one, other].map(|ballot| Exhibit { ballot, signature: sign(signer, ballot) });
        let evidence =
            pactus::Evidence { offender: key(1).public(), epoch: Epoch(0), first, second };
        Evidence::decode(Evidence::Pactus(evidence).encode()).unwrap().convicts(&verifier())
    };
    let (early, late) = (Step(0), Step(1));
    for (one, other) in [
        (Choice::Proposal(x), Choice::Proposal(y)),
        (Choice::Precommit(x), Choice::Precommit(y)),
        (Choice::Back(x), Choice::Back(y)),
        (Choice::Keep(late, x), Choice::Keep(late, y)),
        (Choice::Keep(late, x), Choice::PreVoteChange(late)),
        (Choice::Abstain(early), Choice::MainVoteChange(early)),
    ] {
        assert!(convicts(ballot(one), ballot(other), 1), "{one:?}");
        assert!(!convicts(ballot(one), ballot(other), 2), "{one:?}");
        assert!(!convicts(ballot(one), ballot(one), 1), "{one:?}");
        assert!(!convicts(ballot(one), Ballot { round: Round(2), ..ballot(other) }, 1), "{one:?}");
    }
    for (one, other) in [
        (Choice::Precommit(x), Choice::PreVoteChange(early)),
        (Choice::Precommit(x), Choice::Back(y)),
        (Choice::Keep(early, x), Choice::MainVoteChange(early)),
        (Choice::Keep(early, x), Choice::PreVoteChange(late)),
    ] {
        assert!(!convicts(ballot(one), ballot(other), 1), "{one:?}, {other:?}");
    }
}
