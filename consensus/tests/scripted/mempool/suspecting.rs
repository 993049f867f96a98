//! When an author's batches stop being listed on sight, and what lets them in then.

use std::time::Duration;

use suprabft_chain::{BatchDigest, HashedBatch, ValidatorIndex};
use suprabft_consensus::{Blocks, Request, Slowness, To, mempool::Message};

use super::alone::{Alone, ME, PEERS, public};
use crate::validators::ROUND_TIMEOUT;

const AUTHOR: ValidatorIndex = ValidatorIndex(3);
const VOTERS: [ValidatorIndex; 2] = [ValidatorIndex(1), ValidatorIndex(2)];
/// Past every grace.
const HELD_UP: Duration = Duration::from_millis(300);
const SUSPECTED: [(ValidatorIndex, Slowness); 1] = [(AUTHOR, Slowness::Author)];

/// Its own block waits for its certificate while `askers` fetch the author's batch, and commits.
fn hold_up(alone: &mut Alone, askers: &[ValidatorIndex]) {
    let batches = vec![alone.offered(AUTHOR, 1, 5)];
    let round = alone.mempool.tip().round.plus(4);
    let block = alone.validators.block(alone.mempool.tip(), round, batches.clone());
    assert_eq!(block.header.proposer, ME);
    _ = alone.mempool.keep(&block);
    for asker in askers {
        _ = alone.receive(*asker, Message::Request(Request::Batches(batches.clone())));
    }
    alone.wait(HELD_UP);
    alone.needs.head = block.header;
    alone.commit(round.0, batches);
    inquiries(alone);
}

/// It has to fetch `batch` from the leader before it can vote.
fn starve(alone: &mut Alone, batch: HashedBatch) {
    alone.needs.votable = vec![alone.first_block(&[&batch])];
    alone.requests_after(Duration::ZERO);
    alone.wait(HELD_UP);
    _ = alone.receive(ValidatorIndex(1), Message::Batch(batch));
    inquiries(alone);
}

fn inquiries(alone: &mut Alone) -> Vec<(To, Message)> {
    alone.mempool.inquire(&alone.needs, alone.now).sends
}

/// A new batch of the author's, which all the peers say that they lack.
fn unheld(alone: &mut Alone) -> BatchDigest {
    let batch = alone.offered(AUTHOR, 1, 5);
    assert_eq!(inquiries(alone), [(To::All, Message::Inquiry(vec![batch]))]);
    for peer in PEERS {
        _ = alone.receive(peer, Message::Holding(Vec::new()));
    }
    batch
}

#[test]
fn the_requests_of_less_than_a_weak_quorum_cost_an_author_nothing() {
    let mut alone = Alone::new();
    for _ in 0..10 {
        hold_up(&mut alone, &[ValidatorIndex(1), ValidatorIndex(1)]);
    }
    let batch = alone.offered(AUTHOR, 1, 5);
    assert_eq!((alone.suspects(), alone.listing()), (vec![], vec![batch]));
    assert_eq!(inquiries(&mut alone), []);
}

#[test]
fn once_a_weak_quorum_has_had_to_fetch_only_that_authors_batches_wait_for_a_quorum() {
    let mut alone = Alone::new();
    hold_up(&mut alone, &VOTERS);
    assert_eq!(alone.suspects(), SUSPECTED);
    let batch = unheld(&mut alone);
    let anothers = alone.offered(ValidatorIndex(1), 1, 5);
    assert_eq!(alone.listing(), [anothers]);
    _ = alone.receive(ValidatorIndex(2), Message::Holding(vec![batch]));
    assert!(alone.listing().contains(&batch));
}

#[test]
fn once_a_quorums_word_has_proved_false_every_validator_that_is_present_must_hold_a_batch() {
    let mut alone = Alone::new();
    hold_up(&mut alone, &VOTERS);
    hold_up(&mut alone, &VOTERS);
    let batch = unheld(&mut alone);
    _ = alone.receive(ValidatorIndex(2), Message::Holding(vec![batch]));
    assert_eq!(alone.listing(), []);
    alone.mempool.on_lost(public(ValidatorIndex(1)));
    assert_eq!(alone.listing(), [batch]);
}

#[test]
fn a_validator_that_denies_holding_batches_delays_them_by_half_a_timeout_at_most() {
    let mut alone = Alone::new();
    hold_up(&mut alone, &VOTERS);
    hold_up(&mut alone, &VOTERS);
    let older = unheld(&mut alone);
    alone.wait(ROUND_TIMEOUT / 2);
    inquiries(&mut alone);
    let newer = unheld(&mut alone);
    _ = alone.receive(ValidatorIndex(2), Message::Holding(vec![older, newer]));
    assert_eq!(alone.listing(), [older, newer]);
}

#[test]
fn a_leader_that_is_a_quorum_by_itself_waits_for_nobody() {
    let mut alone = Alone::weighted([7, 1, 1, 1]);
    let fetched = alone.hollow(AUTHOR, 1, 5);
    starve(&mut alone, fetched);
    let batch = unheld(&mut alone);
    assert_eq!(alone.listing(), [batch]);
}

#[test]
fn a_peer_that_never_answers_an_inquiry_is_taken_to_hold_nothing() {
    let mut alone = Alone::new();
    hold_up(&mut alone, &VOTERS);
    let batch = alone.offered(AUTHOR, 1, 5);
    inquiries(&mut alone);
    assert_eq!(alone.listing(), []);
    _ = alone.receive(ValidatorIndex(2), Message::Holding(vec![batch]));
    assert_eq!(alone.listing(), [batch]);
}

#[test]
fn a_hoard_is_listed_a_little_at_a_time_once_the_penalty_is_served() {
    let mut alone = Alone::new();
    hold_up(&mut alone, &VOTERS);
    unheld(&mut alone);
    for _ in 0..8 {
        alone.offered(AUTHOR, 1, 1 << 20);
    }
    alone.wait(48 * HELD_UP);
    inquiries(&mut alone);
    assert_eq!((alone.suspects(), alone.listing().len()), (vec![], 2));
    hold_up(&mut alone, &[]);
    assert_eq!(alone.listing().len(), 9);
}

#[test]
fn a_voter_suspects_an_author_whose_batch_it_had_to_fetch_and_then_fetches_sooner() {
    let mut alone = Alone::new();
    let batch = alone.hollow(AUTHOR, 1, 5);
    starve(&mut alone, batch);
    assert_eq!(alone.suspects(), SUSPECTED);

    let next = alone.hollow(AUTHOR, 1, 5);
    alone.needs.votable = vec![alone.first_block(&[&next])];
    alone.requests_after(Duration::ZERO);
    assert_eq!(alone.requests_after(ROUND_TIMEOUT / 200).len(), 1);
}

#[test]
fn a_leader_cannot_frame_an_author_with_a_batch_that_may_have_committed_long_ago() {
    let mut alone = Alone::new();
    let ancient = alone.batch(AUTHOR, 1, 1);
    starve(&mut alone, ancient);
    assert_eq!(alone.suspects(), []);
}

#[test]
fn an_inquiry_is_answered_with_what_is_here_and_again_as_the_rest_arrives() {
    let mut alone = Alone::new();
    let held = alone.offered(AUTHOR, 1, 5);
    let late = alone.hollow(AUTHOR, 1, 5);
    let inquiry = Message::Inquiry(vec![late.digest(), held]);
    let sends = alone.receive(ValidatorIndex(1), inquiry).sends;
    assert_eq!(sends, [(To::One(public(ValidatorIndex(1))), Message::Holding(vec![held]))]);
    let sends = alone.receive(AUTHOR, Message::Batch(late.clone())).sends;
    assert_eq!(
        sends,
        [(To::One(public(ValidatorIndex(1))), Message::Holding(vec![late.digest()]))]
    );
}
