//! What a replica asks its peers for, and whether that lets it go on.

use std::time::Duration;

use suprabft_chain::{BatchDigest, Block, Height, MAX_BLOCK_BATCHES, Qc, Round, ValidatorIndex};
use suprabft_consensus::{Blocks, Event, Message, Request, Status, mempool, moonshot};
use suprabft_crypto::sha256;

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, ROUND_TIMEOUT};

const ME: ValidatorIndex = ValidatorIndex(0);
const PEERS: [ValidatorIndex; 3] = [ValidatorIndex(1), ValidatorIndex(2), ValidatorIndex(3)];
/// One block more than a replica can be short of a commit without counting as far behind.
const LONG_RUN: u64 = 65;
/// Long enough for a first request, and too short for a second one to another peer.
const FIRST_REQUEST: Duration = ROUND_TIMEOUT.checked_div(4).unwrap();
/// Long enough for what went unanswered to be asked for once more.
const SECOND_REQUEST: Duration = FIRST_REQUEST.checked_mul(3).unwrap();

/// A replica with no blocks learns that a long run of them has committed, while its peers claim
/// chains of these heights. Returns the run too.
fn far_behind(claims: [u64; 3]) -> (Harness, Vec<Block>) {
    let mut harness = Harness::new(EQUAL_WEIGHTS, ME);
    for (peer, height) in PEERS.into_iter().zip(claims) {
        let status = Status { height: Height(height), voting: true, ..Status::default() };
        harness.receive(peer, Message::Status(status));
    }
    let run = harness.run_without_commit(LONG_RUN);
    let top = &run.last().unwrap().header;
    let child = harness.block(top, top.round.next(), Vec::new());
    for header in [top, &child.header] {
        harness.receive(PEERS[0], moonshot::Message::Qc(harness.qc(header)));
    }
    assert_eq!(harness.replica.mempool().proved_height(), Height(LONG_RUN));
    (harness, run)
}

/// The requests made since the last call.
fn take_requests(harness: &mut Harness) -> Vec<Request> {
    let requests = harness.events.drain(..).filter_map(|event| match event {
        Event::Asked(request) => Some(request),
        _ => None,
    });
    requests.collect()
}

/// Answers as peers do that hold the blocks but have not committed them, and so have no segment.
fn serve_single_blocks(harness: &mut Harness, run: &[Block]) {
    harness.advance(FIRST_REQUEST);
    loop {
        let requests = take_requests(harness);
        let is_asked_for = |block: &&Block| requests.contains(&Request::Block(block.digest()));
        let Some(block) = run.iter().find(is_asked_for) else { return };
        harness.receive(PEERS[1], mempool::Message::Block(block.clone()));
    }
}

#[test]
fn a_long_run_that_no_peer_has_committed_is_fetched_block_by_block_and_commits() {
    let (mut harness, run) = far_behind([0, 0, 0]);
    serve_single_blocks(&mut harness, &run);
    assert_eq!(harness.replica.status().height, Height(LONG_RUN));
}

#[test]
fn one_false_claim_of_a_longer_chain_does_not_keep_a_long_run_from_committing() {
    let (mut harness, run) = far_behind([LONG_RUN, 0, 0]);
    serve_single_blocks(&mut harness, &run);
    assert_eq!(harness.replica.status().height, Height(LONG_RUN));
}

#[test]
fn a_replica_far_behind_a_weak_quorum_asks_for_a_segment_and_for_no_single_block() {
    let (mut harness, _) = far_behind([LONG_RUN, LONG_RUN, 0]);
    // Until the commit was proved, the gap below the lock was one to fill block by block.
    take_requests(&mut harness);
    harness.advance(SECOND_REQUEST);
    assert_eq!(take_requests(&mut harness), [Request::Segment(Height(1))]);
}

#[test]
fn all_the_missing_batches_of_a_full_proposal_are_asked_for_at_once() {
    let mut harness = Harness::new(EQUAL_WEIGHTS, ME);
    let batches: Vec<_> =
        (0..MAX_BLOCK_BATCHES).map(|number| BatchDigest(sha256(&number.to_be_bytes()))).collect();
    let block = harness.block(&harness.epoch.root, Round(1), batches);
    let proposal = harness.proposal(&block, Qc::of_root(&harness.epoch));
    harness.receive(block.header.proposer, moonshot::Message::Proposal(proposal));
    harness.advance(FIRST_REQUEST);

    let mut asked = Vec::new();
    for request in take_requests(&mut harness) {
        if let Request::Batches(digests) = request {
            asked.extend(digests);
        }
    }
    assert!(asked == block.batches, "asked for {} of {MAX_BLOCK_BATCHES}", asked.len());
}
