//! Seeded property tests: real messages, records and proofs, damaged at random.
//!
//! With `FUZZ_CORPUS` set to a folder, the undamaged ones are written there for `cargo fuzz`.

#[path = "../testing/fuzz/checks.rs"]
mod checks;

use std::{fs, path::Path, process::Command, sync::Arc};

use checks::{FIXTURES, GENESIS};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{RngSeed, TestRunner},
};
use suprabft_chain::{
    Archive, Block, Choice, Committed, EngineState, Header, HeaderFields, Height, Kind, Native,
    Protocol, Qc, ReceiptsProof, Round, Step, Timestamp, ValidatorIndex,
};
use suprabft_consensus::{
    Message, Request, Status, VotingState, mempool,
    moonshot::{self, Justification, Prepare, Proposal, Tc, TcVote, Timeout},
    pactus::RoundOutcome,
};
use suprabft_crypto::{Signature, codec::Codec};
use suprabft_sim::{Arsenal, Forgery};
use suprabft_storage::Store;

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
