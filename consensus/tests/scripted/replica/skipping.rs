//! A useless leader is skipped without the timer, but only while few blocks await a commit.

use suprabft_chain::{Block, Header, HeaderFields, Qc, ValidatorIndex};
use suprabft_consensus::{Event, Input, TimeoutCause, moonshot};
use suprabft_crypto::Signer;

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, HOUR, ROUND_TIMEOUT, key};

/// Never the next leader, since a run without a commit is followed by an odd round.
const ME: ValidatorIndex = ValidatorIndex(0);
const MAX_SKIPPING_DEPTH: u64 = 256;

/// A replica locked `depth` blocks above its last commit, and that lock.
fn locked_at(depth: u64) -> (Harness, Qc) {
    let mut harness = Harness::new(EQUAL_WEIGHTS, ME);
    let run = harness.run_without_commit(depth);
    let lock = harness.qc(&run.last().unwrap().header);
    harness.receive(lock.header.proposer, moonshot::Message::Qc(lock.clone()));
    (harness, lock)
}

fn first_timeout(mut harness: Harness) -> Option<TimeoutCause> {
    harness.advance(ROUND_TIMEOUT);
    harness.events.iter().find_map(|event| match event {
        Event::TimedOut(_, cause) => Some(*cause),
        _ => None,
    })
}

fn timeout_for_an_absent_leader(depth: u64) -> Option<TimeoutCause> {
    let (mut harness, lock) = locked_at(depth);
    let leader = harness.epoch.committee.leader(lock.round().next());
    harness.handle(Input::Lost(key(leader).public()));
    first_timeout(harness)
}

fn timeout_for_a_block_from_the_future(depth: u64) -> Option<TimeoutCause> {
    let (mut harness, lock) = locked_at(depth);
    let block = harness.block(&lock.header, lock.round().next(), Vec::new());
    let time = harness.now.wall.after(HOUR);
    let header = Header::new(HeaderFields { time, ..HeaderFields::clone(&block.header) });
    let block = Block { header, ..block };
    harness.receive(
        block.header.proposer,
        moonshot::Message::Proposal(harness.proposal(&block, lock)),
    );
    first_timeout(harness)
}

#[test]
fn an_absent_leader_is_waited_for_once_too_many_blocks_are_uncommitted() {
    let timeout = timeout_for_an_absent_leader;
    assert_eq!(timeout(MAX_SKIPPING_DEPTH), Some(TimeoutCause::AbsentLeader));
    assert_eq!(timeout(MAX_SKIPPING_DEPTH + 1), Some(TimeoutCause::Timer));
}

#[test]
fn a_block_from_the_future_is_waited_out_once_too_many_blocks_are_uncommitted() {
    let timeout = timeout_for_a_block_from_the_future;
    assert_eq!(timeout(MAX_SKIPPING_DEPTH), Some(TimeoutCause::FutureBlock));
    assert_eq!(timeout(MAX_SKIPPING_DEPTH + 1), Some(TimeoutCause::Timer));
}
