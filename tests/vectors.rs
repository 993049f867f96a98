//! The test vectors of `docs/proofs.md` are what the code computes.

use std::sync::Arc;

use suprabft_chain::{
    BatchDigest, CommitProof, Committee, Genesis, HashedBatch, Header, HeaderFields, Inclusion,
    Kind, Parameters, PayloadDigest, Qc, ReceiptsProof, Seat, Statement, Timestamp, TxId,
    Validator, Verifier, Weight,
};
use suprabft_crypto::{Ed25519, SecretKey, Signer, codec::Codec, merkle::Tree};

#[test]
fn the_documented_vectors_are_right() {
    let key = SecretKey::from_seed([1; 32]);
    let committee =
        Committee::new(vec![Validator { name: "a".into(), key: key.public(), weight: Weight(1) }]);
    let genesis = Genesis {
        chain_id: "test".into(),
        committee: Arc::new(committee.unwrap()),
        parameters: Parameters::default(),
        recovery: None,
    };
    let epoch = genesis.first_epoch();
    let transactions = ["hello", "world"].map(|text| (TxId::of(text.as_bytes()), text.into()));
    let batch = HashedBatch::seal(&key, &epoch, Timestamp(1), &transactions);
    let child = |parent: &Header, batches: &[BatchDigest]| {
        let (round, height, time) = (parent.round.next(), parent.height.next(), parent.time.next());
        Header::new(HeaderFields {
            round,
            height,
            time,
            parent: parent.digest(),
            payload: PayloadDigest::of(batches),
            ..(**parent).clone()
        })
    };
    let first = child(&epoch.root, &[batch.digest()]);
    let second = child(&first, &[]);
    let signed = epoch.signed_bytes(Statement::Prepare(Kind::Normal, second.digest()));
    let qc = Qc {
        header: second,
        signatures: Arc::new(vec![(Seat(0), key.sign(&signed))]),
        ..Qc::of_root(&epoch)
    };
    let in_batch = Tree::new(batch.ids().iter().map(|id| id.0)).path(vec![0]);
    let inclusion = Inclusion {
        batch: batch.batch().header,
        in_batch,
        in_block: Tree::new([batch.digest().0]).path(vec![0]),
    };
    let commit = CommitProof { header: first.clone(), descendants: Vec::new(), qc };
    let proof = ReceiptsProof { commit, inclusions: vec![inclusion] };
    proof
        .verify(&batch.ids()[..1], &Verifier::new(epoch.clone(), Arc::new(Ed25519::default())))
        .unwrap();

    let vectors = [
        ("public key", key.public().encode()),
        ("genesis digest", genesis.digest().encode()),
        ("digest of block 0", epoch.root.digest().encode()),
        ("id of hello", batch.ids()[0].encode()),
        ("batch root", batch.batch().header.root.encode()),
        ("batch digest", batch.digest().encode()),
        ("payload digest", first.payload.encode()),
        ("digest of block 1", first.digest().encode()),
        ("bytes signed for block 2", signed),
        ("receipts proof of hello", proof.encode()),
    ];
    let lines = |bytes: &[u8]| {
        bytes.chunks(40).map(|line| format!("  {}\n", hex::encode(line))).collect::<String>()
    };
    let expected: String =
        vectors.iter().map(|(name, bytes)| format!("{name}\n{}", lines(bytes))).collect();
    assert!(
        std::fs::read_to_string("docs/proofs.md").unwrap().contains(&expected),
        "expected:\n{expected}"
    );
}
