//! Seeded property tests: real messages, records and proofs, damaged at random.
//!
//! With `FUZZ_CORPUS` set to a folder, the undamaged ones are written there for `cargo fuzz`.

#[path = "../testing/fuzz/checks.rs"]
mod checks;

use std::{fs, path::Path, process::Command, sync::Arc};

use bytes::Bytes;
use checks::{
    FIXTURES, GENESIS,
    results::PREFIX,
    sample::{SAMPLE, TRANSACTIONS, key},
};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{RngSeed, TestRunner},
};
use suprabft_chain::{
    Archive, Block, CertifiedResult, ChangesPart, Choice, CommitProof, Committed, EngineState,
    Header, HeaderFields, Height, Inclusion, Kind, Native, Peaks, Protocol, Qc, ReceiptsProof,
    ResultCertificate, ResultHeader, ResultProof, Round, Signatures, Statement, Step, Timestamp,
    ValidatorIndex,
};
use suprabft_consensus::{
    Message, Request, Status, VotingState, mempool,
    moonshot::{self, Justification, Prepare, Proposal, Tc, TcVote, Timeout},
    pactus::RoundOutcome,
    results,
};
use suprabft_crypto::{Signature, Signer, codec::Codec, merkle::Tree};
use suprabft_sim::{Arsenal, Forgery};
use suprabft_storage::{Store, StoredHeader};

fn with_store<T>(read: impl FnOnce(&Store, Vec<Committed>) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        Command::new("cp")
            .args(["-R", &format!("{FIXTURES}/data/chain")])
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    let store = Store::open(&folder.path().join("chain"), &GENESIS.0).unwrap();
    read(&store, (1..).map_while(|height| store.committed(Height(height)).unwrap()).collect())
}

fn damage(target: &str, samples: Vec<Vec<u8>>, check: fn(&[u8])) {
    if let Some(corpus) =
        std::env::var_os("FUZZ_CORPUS").map(|folder| Path::new(&folder).join(target))
    {
        fs::create_dir_all(&corpus).unwrap();
        (0..)
            .zip(&samples)
            .for_each(|(n, sample)| fs::write(corpus.join(format!("{n}")), sample).unwrap());
    }
    let edits = vec((any::<Index>(), any::<u8>(), 0..8), 0..4);
    let config = ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(10_000)
    };
    let result = TestRunner::new(config).run(&(select(samples), edits), |(mut bytes, edits)| {
        for (at, byte, how) in edits {
            let at = at.index(bytes.len());
            match how {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, byte),
                2 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
                _ => bytes[at] = byte,
            }
        }
        check(&bytes);
        Ok(())
    });
    result.unwrap();
}

/// A message of every kind about one block.
fn messages_about(store: &Store, Committed { block, proof }: Committed) -> Vec<Message> {
    let (header, signature, signer) = (block.header.clone(), Signature([1; 64]), ValidatorIndex(1));
    let qc = match proof.map(|proof| proof.certificate.native()) {
        Some(Native::Moonshot(qc)) => qc,
        _ => Qc::of_root(&GENESIS.0.first_epoch()),
    };
    let (round, lock_round) = (qc.round().next(), qc.round());
    let votes = Arc::new(
        (1..4)
            .map(|index| TcVote { signer: ValidatorIndex(index), lock_round, signature })
            .collect(),
    );
    let proposal =
        Proposal { block: block.clone(), justification: Justification::Optimistic, signature };
    let prepare = Prepare { kind: Kind::Optimistic, header: header.clone(), signer, signature };

    let mut messages = Vec::new();
    if let Some(change) = &block.change {
        messages.push(mempool::Message::Change(change.clone()).into());
    }
    for digest in &block.batches {
        messages.push(mempool::Message::Batch(store.batch(digest).unwrap().unwrap()).into());
    }
    messages.extend([
        mempool::Message::Reminder(block.batches.clone()).into(),
        mempool::Message::Inquiry(block.batches.clone()).into(),
        mempool::Message::Holding(block.batches.clone()).into(),
        moonshot::Message::Proposal(proposal).into(),
        moonshot::Message::Prepare(prepare).into(),
        moonshot::Message::Timeout(Timeout { round, lock: qc.clone(), signer, signature }).into(),
        moonshot::Message::Qc(qc.clone()).into(),
        moonshot::Message::Tc(Tc { round, votes, qc }).into(),
        moonshot::Message::Lacking(header.epoch, round).into(),
        Message::Status(Status { height: header.height, round, ..Status::default() }),
        mempool::Message::Request(Request::Block(block.digest())).into(),
        mempool::Message::Block(block.clone()).into(),
        mempool::Message::Segment(store.segment(header.height).unwrap().unwrap()).into(),
    ]);
    messages
}

#[test]
fn no_damaged_message_panics_a_replica_or_has_two_encodings() {
    let all: Vec<_> = with_store(|store, chain| {
        chain
            .into_iter()
            .flat_map(|block| messages_about(store, block))
            .map(|m| m.encode())
            .collect()
    });
    let conversations = [4, 12, 30, all.len()].map(|length| all[..length].concat());
    damage("messages", [&all[..], &conversations].concat(), checks::messages);
}

/// All that Pactus can say in two steps of its first round, in the order in which it would.
fn messages_of_pactus() -> Vec<Message> {
    let epoch = checks::genesis_with(Protocol::Pactus).first_epoch();
    let header = Header::new(HeaderFields {
        round: Round(1),
        height: Height(1),
        parent: epoch.root.digest(),
        proposer: epoch.committee.leader(Round(1)),
        time: Timestamp(1),
        ..(*epoch.root).clone()
    });
    let block = header.digest();
    let indices = 1..epoch.committee.validators().len() as u16;
    let outcome = RoundOutcome::of_root(&epoch);
    let mut arsenal = Arsenal::new(Arc::new(checks::Gullible), epoch, outcome);
    arsenal.add_block(&Block { header, batches: Vec::new(), change: None });
    let mut choices = vec![Choice::Precommit(block), Choice::Back(block)];
    for step in [Step(0), Step(1)] {
        choices.extend([Choice::PreVoteChange(step), Choice::Abstain(step)]);
        choices.extend([Choice::MainVoteChange(step), Choice::Keep(step, block)]);
    }
    let mut forgeries = vec![Forgery::Vote(Choice::Proposal(block))];
    for choice in choices {
        for index in indices.clone() {
            arsenal.add_signature(choice, (ValidatorIndex(index), Signature([1; 64])));
        }
        forgeries.extend(arsenal.helped_by(choice));
    }
    // Those would end the round.
    forgeries.sort_by_key(|forgery| {
        matches!(forgery, Forgery::Commit(..) | Forgery::Change(_) | Forgery::ChangeOnPreVotes(_))
    });
    forgeries.into_iter().map(|forgery| arsenal.forge(forgery).unwrap().into()).collect()
}

#[test]
fn no_damaged_message_of_pactus_does_either() {
    let all: Vec<_> = messages_of_pactus().iter().map(Message::encode).collect();
    let conversations = [3, 8, 16, all.len()].map(|length| all[..length].concat());
    damage("messages", [&all[..], &conversations].concat(), checks::messages);
}

#[test]
fn no_damaged_record_panics_or_has_two_encodings() {
    let samples = with_store(|store, chain| {
        let summaries = chain
            .iter()
            .flat_map(|c| &c.block.batches)
            .map(|digest| store.summary(digest).unwrap().encode());
        let blocks =
            chain.iter().flat_map(|committed| [committed.encode(), committed.block.encode()]);
        let put =
            suprabft_kv::Request::Single(suprabft_kv::Command::Put("k".into(), "v".into()), None)
                .with_nonce([0; 16])
                .to_vec();
        let pactus = VotingState::new(&checks::genesis_with(Protocol::Pactus).first_epoch());
        summaries
            .chain(blocks)
            .chain([store.load::<VotingState>().unwrap().voting.encode(), pactus.encode(), put])
            .chain(records_of_results())
            .collect()
    });
    damage("record", samples, checks::record);
}

#[test]
fn no_damaged_proof_proves_anything_false() {
    let file: serde_json::Value =
        fs::read_to_string(format!("{FIXTURES}/proof.json")).unwrap().parse().unwrap();
    let whole = [
        vec![file["height"].as_u64().unwrap() as u8],
        hex::decode(file["moonshot"].as_str().unwrap()).unwrap(),
    ]
    .concat();
    let receipts = with_store(|store, _| {
        let folder = tempfile::tempdir().unwrap();
        let block = suprabft_storage::Index::open(&folder.path().join("index"), GENESIS.0.digest())
            .unwrap()
            .deliver_next(store)
            .unwrap();
        ReceiptsProof {
            commit: block.commit_proof(store).unwrap().unwrap(),
            inclusions: block.inclusions(0..1),
        }
    });
    damage("proof", vec![whole, receipts.encode()], checks::proof);
}

fn signed_by_quorum(statement: Statement) -> Signatures {
    let bytes = SAMPLE.epoch.signed_bytes(statement);
    Arc::new((1..4).map(|index| (ValidatorIndex(index), key(index).sign(&bytes))).collect())
}

fn certificate(header: &ResultHeader) -> ResultCertificate {
    ResultCertificate { header: header.clone(), signatures: signed_by_quorum(header.statement()) }
}

fn records_of_results() -> Vec<Vec<u8>> {
    let mut history = Peaks::default();
    let mut records = Vec::new();
    for header in &SAMPLE.results {
        records.push(StoredHeader::append(header.clone(), &mut history).encode());
        records.extend([history.encode(), certificate(header).encode()]);
    }
    records
}

/// For the first transaction of the sample chain: by its own certificate, and by a later one.
fn result_proofs() -> [ResultProof; 2] {
    let [first, second, third] = &SAMPLE.results[..] else { panic!("the sample has three blocks") };
    let earlier = Some((first.clone(), vec![second.leaf_hash()]));
    [(first, None), (third, earlier)].map(|(signed, earlier)| ResultProof {
        result: CertifiedResult { certificate: certificate(signed), earlier },
        deliveries: Some(SAMPLE.deliveries.covering(&[0])),
        outcomes: Some(SAMPLE.outcomes.covering(&[0, 2])),
    })
}

/// The encoding in a proof file: no epoch proofs, and the claim of an outcome.
fn file_with(result: &ResultProof) -> Vec<u8> {
    let header = SAMPLE.blocks[1].clone();
    let signatures = signed_by_quorum(Statement::Prepare(Kind::Normal, header.digest()));
    let qc = Qc { header, signatures, ..Qc::of_root(&SAMPLE.epoch) };
    let inclusion = Inclusion {
        batch: SAMPLE.batch.batch().header,
        in_batch: Tree::new(SAMPLE.batch.ids().iter().map(|id| id.0)).path(vec![0]),
        in_block: Tree::new([SAMPLE.batch.digest().0]).path(vec![0]),
    };
    let commit = CommitProof::direct(SAMPLE.blocks[0].clone(), qc);
    let receipts = ReceiptsProof { commit, inclusions: vec![inclusion] };
    let transaction = Bytes::from(TRANSACTIONS[0]).encode();
    [vec![0, 0, 0, 0, 3], transaction, receipts.encode(), result.encode()].concat()
}

fn changes_part(positions: Vec<u32>) -> ChangesPart {
    let leaves = SAMPLE.changes.excerpt(positions);
    let keys = leaves.items.iter().map(|leaf| leaf.key.clone());
    ChangesPart { values: keys.filter(|key| key.starts_with(PREFIX)).collect(), leaves }
}

#[test]
fn no_damaged_proof_of_a_result_proves_anything_false() {
    let proofs = result_proofs();
    let parts = [SAMPLE.changes.around(PREFIX), 0..2, 2..6].map(|it| changes_part(it.collect()));
    let files = proofs.each_ref().map(file_with);
    for file in &files {
        assert!(checks::results::check_file(file), "an undamaged proof is valid");
    }
    let samples = proofs.iter().map(Codec::encode).chain(parts.iter().map(Codec::encode));
    damage("result_proof", samples.chain(files).collect(), checks::results::result_proof);
}

#[test]
fn no_damaged_message_about_results_panics_a_replica_or_has_two_encodings() {
    let rival = |header: &ResultHeader| ResultHeader { outcomes: [7; 32], ..header.clone() };
    let mut conversations = Vec::new();
    for header in SAMPLE.results.iter().flat_map(|ours| [ours.clone(), rival(ours)]) {
        let signed = results::Message::Signed(header.clone(), Signature([1; 64])).encode();
        let certified = results::Message::Certificate(certificate(&header)).encode();
        let request = results::Message::Request(Height(0), header).encode();
        conversations.push([signed.repeat(6), request.clone()].concat());
        conversations.push([request.repeat(3), certified.clone()].concat());
        conversations.push([certified, signed.repeat(8)].concat());
    }
    damage("result_messages", conversations, checks::results::result_messages);
}
