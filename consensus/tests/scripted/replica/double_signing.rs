//! What a replica does at startup about signatures of its own key that its state may lack.

use std::sync::Arc;

use suprabft_chain::{
    Block, EpochChange, EpochMark, Header, HeaderFields, Height, Kind, Round, SignedChange,
    Statement, ValidatorIndex,
};
use suprabft_consensus::{
    Event, Input, Message, Request, Status, mempool,
    moonshot::{self, Prepare},
};
use suprabft_crypto::Signer;

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, HOUR, ROUND_TIMEOUT, key};

const ME: ValidatorIndex = ValidatorIndex(0);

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
    harness.receive(ValidatorIndex(1), moonshot::Message::Proposal(proposal));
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
    harness.receive(ValidatorIndex(1), status(1));
    harness.receive(ValidatorIndex(2), status(u64::MAX));
    harness.advance(HOUR);
    assert!(!has_signed(&harness));

    harness.receive(ValidatorIndex(3), status(1));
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
    harness.receive(ValidatorIndex(2), Message::Status(claim));
    harness.receive(ValidatorIndex(1), status(1));
    harness.advance(ROUND_TIMEOUT / 2);
    assert!(!has_signed(&harness));
    harness.advance(ROUND_TIMEOUT);
    assert!(has_signed(&harness));
}

#[test]
fn it_asks_for_those_proofs_however_short_the_gap_and_asks_again() {
    let mut harness = started(EQUAL_WEIGHTS);
    let claim = Status { round: Round(3), height: Height(1), voting: true, ..Status::default() };
    let request = Message::from(mempool::Message::Request(Request::Segment(Height(1))));
    for requests in [1, 2] {
        harness.receive(ValidatorIndex(2), Message::Status(claim));
        assert_eq!(harness.sent.iter().filter(|sent| **sent == request).count(), requests);
        harness.advance(ROUND_TIMEOUT / 20);
    }
}

#[test]
fn it_waits_for_its_votes_of_an_epoch_that_it_enters_during_the_wait() {
    let mut harness = started(EQUAL_WEIGHTS);
    let epoch = harness.epoch.clone();
    let (committee, parameters) = (epoch.committee.clone(), epoch.parameters);
    let change = EpochChange { epoch: epoch.number.next(), committee, parameters };
    let others = [ValidatorIndex(1), ValidatorIndex(2), ValidatorIndex(3)];
    let approval = Statement::Change(change.digest());
    let signatures = others.map(|index| (index, harness.sign(index, approval))).to_vec();
    let open = harness.child(&epoch.root, 1).header;
    let header =
        Header::new(HeaderFields { mark: EpochMark::Last(change.digest()), ..(*open).clone() });
    let change = Some(Arc::new(SignedChange { change, signatures }));
    let last = Block { header, batches: Vec::new(), change };
    let child = harness.child(&last.header, 2).header;
    let child = Header::new(HeaderFields { mark: EpochMark::AfterLast, ..(*child).clone() });

    let ahead =
        Status { epoch: epoch.number.next(), round: Round(1), voting: true, ..Status::default() };
    for peer in others {
        harness.receive(peer, Message::Status(ahead));
    }
    let proposal = harness.proposal(&last, harness.voting().lock);
    harness.receive(ValidatorIndex(1), moonshot::Message::Proposal(proposal));
    for header in [&last.header, &child] {
        let mut qc = harness.qc(header);
        Arc::make_mut(&mut qc.signatures).retain(|(index, _)| *index != ME);
        harness.receive(ValidatorIndex(1), moonshot::Message::Qc(qc));
    }
    assert_eq!(harness.replica.epoch().number, ahead.epoch);

    // The leader is absent for it, so it would give up the round at once.
    harness.give_work();
    harness.handle(Input::Lost(key(ValidatorIndex(1)).public()));
    harness.advance(ROUND_TIMEOUT / 2);
    assert!(!has_signed(&harness));
    harness.advance(2 * ROUND_TIMEOUT);
    assert!(has_signed(&harness));
}

#[test]
fn a_forgotten_vote_makes_it_rejoin_and_a_forged_one_is_refused() {
    let mut harness = started(EQUAL_WEIGHTS);
    let forgotten = propose_first_block(&mut harness);
    let forged = Prepare {
        signer: ME,
        ..harness.prepare(ValidatorIndex(1), Kind::Normal, &forgotten.header)
    };
    assert!(harness.replica.verifier().verify(moonshot::Message::Prepare(forged).into()).is_err());

    harness.receive(ValidatorIndex(1), moonshot::Message::Prepare(forgotten));
    for peer in [ValidatorIndex(1), ValidatorIndex(2)] {
        harness.receive(peer, status(1));
    }
    assert!(harness.voting().rejoining && !has_signed(&harness));
}

#[test]
fn a_peer_cannot_make_it_rejoin_by_replaying_what_it_has_signed_since_it_started() {
    let mut harness = started(EQUAL_WEIGHTS);
    for peer in [ValidatorIndex(1), ValidatorIndex(2)] {
        harness.receive(peer, status(1));
    }
    let own = propose_first_block(&mut harness);
    assert!(has_signed(&harness));

    harness.receive(ValidatorIndex(1), moonshot::Message::Qc(harness.qc(&own.header)));
    harness.receive(ValidatorIndex(1), moonshot::Message::Prepare(own));
    assert!(!harness.voting().rejoining);
}
