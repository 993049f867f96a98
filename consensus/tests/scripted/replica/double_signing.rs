//! What a replica does at startup about signatures of its own key that its state may lack.

use suprabft_chain::{Height, Kind, Round, Seat};
use suprabft_consensus::{
    Event, Input, Message, Status,
    moonshot::{self, Prepare},
};

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, HOUR, ROUND_TIMEOUT};

const ME: Seat = Seat(0);

fn started(weights: [u64; 4]) -> Harness {
    let mut harness = Harness::new(weights, ME);
    harness.handle(Input::CheckForDoubleSigning);
    harness
}

fn status(round: u64) -> Message {
    Message::Status(Status { round: Round(round), voting: true, ..Status::default() })
}

/// Returns the prepare that the replica should sign for it.
fn propose_first_block(harness: &mut Harness) -> Prepare {
    let block = harness.child(&harness.epoch.root, 1);
    let proposal = harness.proposal(&block, harness.voting().lock);
    harness.receive(Seat(1), moonshot::Message::Proposal(proposal));
    harness.prepare(ME, Kind::Normal, &block.header)
}

fn has_signed(harness: &Harness) -> bool {
    let is_signing = |event: &Event| {
        matches!(event, Event::Prepared(..) | Event::Proposed(..) | Event::TimedOut(..))
    };
    harness.events.iter().any(is_signing)
}

#[test]
fn it_signs_nothing_until_it_has_reached_the_rounds_of_a_quorum() {
    let mut harness = started(EQUAL_WEIGHTS);
    propose_first_block(&mut harness);
    harness.receive(Seat(1), status(1));
    harness.receive(Seat(2), status(u64::MAX));
    harness.advance(HOUR);
    assert!(!has_signed(&harness));

    harness.receive(Seat(3), status(1));
    assert!(has_signed(&harness));
}

#[test]
fn a_validator_that_is_a_quorum_by_itself_waits_one_round_timeout_for_the_others() {
    let mut harness = started([9, 1, 1, 1]);
    harness.give_work();
    harness.advance(ROUND_TIMEOUT / 2);
    assert!(!has_signed(&harness));
    harness.advance(ROUND_TIMEOUT);
    assert!(has_signed(&harness));
}

#[test]
fn it_waits_one_round_timeout_for_the_proofs_of_blocks_that_a_peer_claims() {
    let mut harness = started(EQUAL_WEIGHTS);
    propose_first_block(&mut harness);
    let claim = Status { round: Round(1), height: Height(1000), voting: true, ..Status::default() };
    harness.receive(Seat(2), Message::Status(claim));
    harness.receive(Seat(1), status(1));
    harness.advance(ROUND_TIMEOUT / 2);
    assert!(!has_signed(&harness));
    harness.advance(ROUND_TIMEOUT);
    assert!(has_signed(&harness));
}

#[test]
fn a_forgotten_vote_makes_it_rejoin_and_a_forged_one_is_refused() {
    let mut harness = started(EQUAL_WEIGHTS);
    let forgotten = propose_first_block(&mut harness);
    let forged =
        Prepare { signer: ME, ..harness.prepare(Seat(1), Kind::Normal, &forgotten.header) };
    assert!(harness.replica.verifier().verify(moonshot::Message::Prepare(forged).into()).is_err());

    harness.receive(Seat(1), moonshot::Message::Prepare(forgotten));
    for peer in [Seat(1), Seat(2)] {
        harness.receive(peer, status(1));
    }
    assert!(harness.voting().rejoining && !has_signed(&harness));
}

#[test]
fn a_peer_cannot_make_it_rejoin_by_replaying_what_it_has_signed_since_it_started() {
    let mut harness = started(EQUAL_WEIGHTS);
    for peer in [Seat(1), Seat(2)] {
        harness.receive(peer, status(1));
    }
    let own = propose_first_block(&mut harness);
    assert!(has_signed(&harness));

    harness.receive(Seat(1), moonshot::Message::Qc(harness.qc(&own.header)));
    harness.receive(Seat(1), moonshot::Message::Prepare(own));
    assert!(!harness.voting().rejoining);
}
