//! Whom a replica that is behind asks, and what it keeps of the answers.

use std::{collections::BTreeMap, time::Duration};

use suprabft_chain::{Block, Committed, HashedBatch, ValidatorIndex};
use suprabft_consensus::{Request, Slowness, mempool::Message};

use super::alone::{Alone, PEERS, index_of};
use crate::validators::ROUND_TIMEOUT;

const QUICK: Duration = Duration::from_millis(5);

/// A replica far behind its peers, and their chain.
fn behind() -> (Alone, Vec<Block>) {
    let mut alone = Alone::new();
    alone.peers_claim(100);
    let mut chain = vec![alone.validators.child(&alone.validators.epoch.root, 1)];
    for round in 2..=40 {
        chain.push(alone.validators.child(&chain[chain.len() - 1].header, round));
    }
    (alone, chain)
}

fn asked_after(alone: &mut Alone, wait: Duration) -> ValidatorIndex {
    alone.wait(wait);
    index_of(alone.requests_after(Duration::ZERO)[0].0)
}

/// The first of `blocks`, with a proof that runs through all the others.
fn proved_through(alone: &Alone, blocks: &[Block]) -> Committed {
    let (top, below) = blocks.split_last().unwrap();
    let proof =
        alone.proof(top).extend_down(below.iter().map(|block| block.header.clone()).collect());
    Committed { block: blocks[0].clone(), proof: Some(proof) }
}

fn commit_all(alone: &mut Alone) -> Vec<Committed> {
    std::iter::from_fn(|| alone.mempool.commit()).flatten().collect()
}

#[test]
fn a_segment_is_taken_only_from_a_peer_that_was_asked() {
    let (mut alone, chain) = behind();
    let segment = Message::Segment(vec![proved_through(&alone, &chain[..1])]);
    let server = asked_after(&mut alone, Duration::ZERO);
    let stranger = PEERS.into_iter().find(|peer| *peer != server).unwrap();
    _ = alone.receive(stranger, segment.clone());
    assert_eq!(commit_all(&mut alone), []);
    _ = alone.receive(server, segment);
    assert_eq!(commit_all(&mut alone).len(), 1);
}

#[test]
fn padded_proofs_are_dropped_from_a_segment() {
    let (mut alone, chain) = behind();
    let direct = proved_through(&alone, &chain[1..2]);
    let segment =
        vec![proved_through(&alone, &chain), direct.clone(), proved_through(&alone, &chain[2..])];
    let server = asked_after(&mut alone, Duration::ZERO);
    _ = alone.receive(server, Message::Segment(segment));
    assert_eq!(
        commit_all(&mut alone),
        [Committed { block: chain[0].clone(), proof: None }, direct]
    );
}

#[test]
fn a_segment_that_hangs_on_a_long_proof_is_taken_at_the_third_request() {
    let (mut alone, chain) = behind();
    let segment = Message::Segment(vec![proved_through(&alone, &chain)]);
    for committed in [0, 0, 1] {
        let server = asked_after(&mut alone, ROUND_TIMEOUT / 2);
        _ = alone.receive(server, segment.clone());
        assert_eq!(commit_all(&mut alone).len(), committed);
    }
}

#[test]
fn the_batches_of_a_catch_up_are_spread_and_a_server_that_lags_the_others_is_left() {
    const SLOW: ValidatorIndex = ValidatorIndex(2);
    let (mut alone, _) = behind();
    let batches: Vec<HashedBatch> =
        (0..48).map(|_| alone.hollow(ValidatorIndex(1), 1, 5)).collect();
    let block = alone.first_block(&Vec::from_iter(&batches));
    let server = asked_after(&mut alone, Duration::ZERO);
    _ = alone.receive(server, Message::Segment(vec![proved_through(&alone, &[block])]));

    let mut portions = BTreeMap::new();
    for (to, message) in alone.requests_after(Duration::ZERO) {
        let Message::Request(Request::Batches(digests)) = message else { panic!("{message:?}") };
        portions.insert(index_of(to), digests);
    }
    assert_eq!(Vec::from_iter(portions.values().map(Vec::len)), [16; 3]);
    alone.wait(QUICK);
    for (server, digests) in portions.iter().filter(|(server, _)| **server != SLOW) {
        for batch in batches.iter().filter(|batch| digests.contains(&batch.digest())) {
            _ = alone.receive(*server, Message::Batch(batch.clone()));
        }
    }

    let again = alone.requests_after(ROUND_TIMEOUT / 20);
    assert!(!again.is_empty() && again.iter().all(|(to, _)| index_of(*to) != SLOW));
    assert_eq!(alone.suspects(), [(SLOW, Slowness::Server)]);
}

#[test]
fn a_server_cannot_start_that_count_again_with_a_block_that_has_committed() {
    let (mut alone, chain) = behind();
    let tip = proved_through(&alone, &chain[..1]);
    alone.commit(1, Vec::new());
    let segment = Message::Segment(vec![tip, proved_through(&alone, &chain[1..])]);
    for _ in 0..3 {
        let server = asked_after(&mut alone, ROUND_TIMEOUT / 2);
        _ = alone.receive(server, segment.clone());
    }
    assert_eq!(commit_all(&mut alone).len(), 1);
}
