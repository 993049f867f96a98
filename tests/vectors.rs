//! The test vectors of `docs/proofs.md` are what the code computes.

use std::sync::Arc;

use suprabft_chain::{
    Ballot, BatchDigest, Choice, CommitProof, Committee, EpochInfo, Genesis, HashedBatch, Header,
    HeaderFields, Inclusion, Kind, Parameters, PayloadDigest, Protocol, Qc, ReceiptsProof,
    Signatures, Statement, Step, Timestamp, TxId, Validator, ValidatorIndex, Verifier, Weight,
    pactus::{BlockCertificate, Support},
};
use suprabft_crypto::{Ed25519, SecretKey, Signer, codec::Codec, merkle::Tree};

/// One validator, and a first block with one batch.
struct Chain {
    key: SecretKey,
    epoch: EpochInfo,
    batch: HashedBatch,
    first: Header,
}

fn child(parent: &Header, batches: &[BatchDigest]) -> Header {
    Header::new(HeaderFields {
        round: parent.round.next(),
        height: parent.height.next(),
        time: parent.time.next(),
        parent: parent.digest(),
        payload: PayloadDigest::of(batches),
        ..(**parent).clone()
    })
}

impl Chain {
    fn new(protocol: Protocol) -> Self {
        let key = SecretKey::from_seed([1; 32]);
        let validator = Validator { name: "a".into(), key: key.public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new(vec![validator]).unwrap());
        let genesis = Genesis::new("test".into(), committee, Parameters::default());
        let epoch = Genesis { protocol, ..genesis }.first_epoch();
        let transactions = ["hello", "world"].map(|text| (TxId::of(text.as_bytes()), text.into()));
        let batch = HashedBatch::seal(&key, &epoch, Timestamp(1), &transactions);
        Self { first: child(&epoch.root, &[batch.digest()]), key, epoch, batch }
    }

    fn sign(&self, bytes: &[u8]) -> Signatures {
        Arc::new(vec![(ValidatorIndex(0), self.key.sign(bytes))])
    }

    /// It is checked too.
    fn proof_of_hello(&self, commit: CommitProof) -> ReceiptsProof {
        let inclusion = Inclusion {
            batch: self.batch.batch().header,
            in_batch: Tree::new(self.batch.ids().iter().map(|id| id.0)).path(vec![0]),
            in_block: Tree::new([self.batch.digest().0]).path(vec![0]),
        };
        let proof = ReceiptsProof { commit, inclusions: vec![inclusion] };
        let verifier = Verifier::new(self.epoch.clone(), Arc::new(Ed25519::default()));
        proof.verify(&self.batch.ids()[..1], &verifier).unwrap();
        proof
    }
}

fn assert_documented(vectors: &[(&str, Vec<u8>)]) {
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

#[test]
fn the_documented_vectors_of_moonshot_are_right() {
    let chain = Chain::new(Protocol::Moonshot);
    let Chain { key, epoch, batch, first } = &chain;
    let second = child(first, &[]);
    let signed = epoch.signed_bytes(Statement::Prepare(Kind::Normal, second.digest()));
    let qc = Qc { header: second, signatures: chain.sign(&signed), ..Qc::of_root(epoch) };
    let proof = chain.proof_of_hello(CommitProof::direct(first.clone(), qc));
    assert_documented(&[
        ("public key", key.public().encode()),
        ("genesis digest", epoch.genesis.encode()),
        ("digest of block 0", epoch.root.digest().encode()),
        ("id of hello", batch.ids()[0].encode()),
        ("batch root", batch.batch().header.root.encode()),
        ("batch digest", batch.digest().encode()),
        ("payload digest", first.payload.encode()),
        ("digest of block 1", first.digest().encode()),
        ("bytes signed for block 2", signed),
        ("receipts proof of hello", proof.encode()),
    ]);
}

#[test]
fn the_documented_vectors_of_pactus_are_right() {
    let chain = Chain::new(Protocol::Pactus);
    let Chain { epoch, first, .. } = &chain;
    let signed = |choice| epoch.signed_bytes(Statement::Ballot(Ballot::at(first, choice)));
    let precommit = signed(Choice::Precommit(first.digest()));
    let keep = signed(Choice::Keep(Step(1), first.digest()));
    let prove = |support, signed: &[u8]| {
        let certificate = BlockCertificate::new(support, first.clone(), chain.sign(signed));
        chain.proof_of_hello(CommitProof::direct(first.clone(), certificate))
    };
    let by_precommits = prove(Support::Unanimous, &precommit);
    let by_keeps = prove(Support::Keeps(Step(1)), &keep).commit;
    assert_documented(&[
        ("genesis digest", epoch.genesis.encode()),
        ("digest of block 1", first.digest().encode()),
        ("bytes signed to precommit it", precommit),
        ("receipts proof of hello, by that", by_precommits.encode()),
        ("bytes signed to keep it in step 1", keep),
        ("certificate of that", by_keeps.certificate.encode()),
    ]);
}
