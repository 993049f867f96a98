//! The test vectors of `docs/proofs.md` are what the code computes.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{
    BLOCK_VERSION, Ballot, BatchDigest, CertifiedResult, ChangeLeaf, ChangesPart, Choice,
    CommitProof, Committee, Delivery, DeliveryRun, EpochInfo, FIRST_BLOCK_VERSION, Genesis,
    HashedBatch, Header, HeaderFields, Inclusion, Kind, MerkleList, OutcomeRun, Parameters,
    PayloadDigest, Peaks, Protocol, Qc, ReceiptsProof, ResultCertificate, ResultHeader,
    ResultProof, Signatures, Statement, Step, Timestamp, TxId, Validator, ValidatorIndex, Verifier,
    Weight,
    pactus::{BlockCertificate, Support},
};
use suprabft_client::Proof;
use suprabft_crypto::{Ed25519, SecretKey, Signer, codec::Codec, merkle::Tree, sha256};

/// One validator, and a first block with one batch.
struct Chain {
    key: SecretKey,
    genesis: Genesis,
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
        Self::with(protocol, FIRST_BLOCK_VERSION, &["hello", "world"])
    }

    fn with(protocol: Protocol, version: u16, texts: &[&'static str]) -> Self {
        let key = SecretKey::from_seed([1; 32]);
        let validator = Validator { name: "a".into(), key: key.public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new(vec![validator]).unwrap());
        let genesis = Genesis::new("test".into(), committee, Parameters::default());
        let genesis = Genesis { protocol, ..genesis };
        let epoch = genesis.first_epoch();
        let transactions = Vec::from_iter(
            texts.iter().map(|text| (TxId::of(text.as_bytes()), Bytes::from(*text))),
        );
        let batch = HashedBatch::seal(&key, &epoch, Timestamp(1), &transactions);
        let first = child(&epoch.root, &[batch.digest()]);
        let first = Header::new(HeaderFields { version, ..(*first).clone() });
        Self { key, genesis, epoch, batch, first }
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
    let Chain { key, epoch, batch, first, .. } = &chain;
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

fn changes_of_block_one() -> MerkleList<ChangeLeaf> {
    let changes = [("b", Some(b"1")), ("a", Some(b"2")), ("d", Some(b"3")), ("c", None)];
    let leaves = (0..).zip(changes).map(|(number, (key, value))| ChangeLeaf {
        key: key.into(),
        number,
        revision: u64::from(number) + 1,
        value: value.map(|value| sha256(value)),
        has_expired: false,
    });
    ChangeLeaf::list(leaves.collect())
}

fn empty_result(block: &Header, history: &Peaks) -> ResultHeader {
    let empty = ChangeLeaf::list(Vec::new()).root();
    ResultHeader {
        epoch: block.epoch,
        height: block.height,
        block: block.digest(),
        deliveries: empty,
        outcomes: empty,
        changes: empty,
        state: Bytes::new(),
        history: history.root(),
        wanted_committee: Bytes::new(),
    }
}

#[test]
fn the_documented_vectors_of_results_are_right() {
    let chain = Chain::with(Protocol::Moonshot, BLOCK_VERSION, &["hello", "hello", "world"]);
    let Chain { genesis, epoch, first, .. } = &chain;
    let second = child(first, &[]);
    let deliveries = DeliveryRun::list(&Delivery { skipped: vec![1] }, [3]);
    let outcomes = OutcomeRun::list(2, [(0, false, "hi".into()), (1, true, "no".into())]);
    let changes = changes_of_block_one();

    let mut history = Peaks::default();
    let first_result = ResultHeader {
        deliveries: deliveries.root(),
        outcomes: outcomes.root(),
        changes: changes.root(),
        ..empty_result(first, &history)
    };
    history.push(first_result.leaf_hash());
    let second_result = empty_result(&second, &history);
    history.push(second_result.leaf_hash());
    let third_result = empty_result(&child(&second, &[]), &history);

    let signed = |header: &ResultHeader| epoch.signed_bytes(header.statement());
    let prove = |header: &ResultHeader, earlier| {
        let signatures = chain.sign(&signed(header));
        let certificate = ResultCertificate { header: header.clone(), signatures };
        ResultProof {
            result: CertifiedResult { certificate, earlier },
            deliveries: Some(deliveries.covering(&[0])),
            outcomes: Some(outcomes.covering(&[0])),
        }
    };
    let direct = prove(&first_result, None);
    let later = prove(&third_result, Some((first_result.clone(), vec![second_result.leaf_hash()])));

    let prepare = epoch.signed_bytes(Statement::Prepare(Kind::Normal, second.digest()));
    let qc = Qc { header: second, signatures: chain.sign(&prepare), ..Qc::of_root(epoch) };
    let receipts = chain.proof_of_hello(CommitProof::direct(first.clone(), qc));
    for result in [&direct, &later] {
        let claim = [vec![3], Bytes::from("hello").encode(), receipts.encode(), result.encode()];
        let (id, claim) = (TxId::of(b"hello"), hex::encode(claim.concat()));
        let text = format!(r#"{{"id":"{id}","height":1,"moonshot":"00000000{claim}"}}"#);
        let proof: Proof = text.parse().unwrap();
        let verified = proof.verify_outcome(&suprabft_client::Genesis(genesis.clone()));
        let (proven, executed) = verified.unwrap();
        assert_eq!((proven.index, executed), (Some(0), Some(("hello".into(), Ok("hi".into())))));
    }
    let leaves = changes.excerpt(changes.around(b"b").collect());
    let part = ChangesPart { leaves, values: vec!["1".into()] };
    assert_eq!(part.verify(&first_result.changes, b"b", None), Ok(None));

    assert_documented(&[
        ("digest of block 1", first.digest().encode()),
        ("root of an empty list", second_result.changes.encode()),
        ("deliveries root", first_result.deliveries.encode()),
        ("outcomes root", first_result.outcomes.encode()),
        ("changes root", first_result.changes.encode()),
        ("result digest of block 1", first_result.digest().encode()),
        ("result digest of block 2", second_result.digest().encode()),
        ("history root of block 3", third_result.history.encode()),
        ("bytes signed for the result of block 1", signed(&first_result)),
        ("receipts proof of hello", receipts.encode()),
        ("result proof of hello", direct.encode()),
        ("result proof of hello, by the certificate of block 3", later.encode()),
        ("part of changes for the prefix b", part.encode()),
    ]);
}
