//! When a leader repeats its optimistic block in a normal proposal (R4).

use std::time::Duration;

use suprabft_chain::{Header, Kind, Qc, Round, ValidatorIndex};
use suprabft_consensus::{Event, Input, TimeoutCause, moonshot};
use suprabft_crypto::Signer;

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, HOUR, ROUND_TIMEOUT, key};

const FIRST_LEADER: ValidatorIndex = ValidatorIndex(1);
const OUR_ROUND: Round = Round(2);
/// Longer than a repeat is held back, and too short for any timeout.
const A_MOMENT: Duration = ROUND_TIMEOUT.checked_div(10).unwrap();

/// The leader of round 2, still in round 1, with its optimistic block out.
struct Leader {
    harness: Harness,
    optimistic: Header,
    /// The QC that ends round 1.
    entry: Qc,
}

impl Leader {
    fn new(weights: [u64; 4], me: ValidatorIndex) -> Self {
        let mut harness = Harness::new(weights, me);
        harness.give_work();
        let first = harness.block(&harness.epoch.root, Round(1), Vec::new());
        let proposal = harness.proposal(&first, Qc::of_root(&harness.epoch));
        harness.receive(FIRST_LEADER, moonshot::Message::Proposal(proposal));
        let optimistic = harness.voting().proposed.optimistic.clone().unwrap();
        assert_eq!(optimistic.round, OUR_ROUND);
        Self { entry: harness.qc(&first.header), harness, optimistic }
    }

    fn enter_round(&mut self) {
        self.harness.receive(FIRST_LEADER, moonshot::Message::Qc(self.entry.clone()));
    }

    fn normal_proposal(&self) -> Option<&Header> {
        self.harness.events.iter().find_map(|event| match event {
            Event::Proposed(Kind::Normal, header) if header.round == OUR_ROUND => Some(header),
            _ => None,
        })
    }
}

#[test]
fn a_leader_that_prepared_its_optimistic_block_holds_the_repeat_back_for_a_moment() {
    let mut leader = Leader::new(EQUAL_WEIGHTS, ValidatorIndex(2));
    leader.enter_round();
    assert_eq!(leader.normal_proposal(), None);
    leader.harness.advance(A_MOMENT);
    assert_eq!(leader.normal_proposal(), Some(&leader.optimistic));
}

#[test]
fn a_leader_that_timed_out_the_round_before_repeats_at_once() {
    let mut leader = Leader::new(EQUAL_WEIGHTS, ValidatorIndex(2));
    leader.harness.handle(Input::Lost(key(FIRST_LEADER).public()));
    assert_eq!(leader.harness.voting().timeout_round, Round(1));
    leader.enter_round();
    assert_eq!(leader.normal_proposal(), Some(&leader.optimistic));
}

#[test]
fn a_leader_of_two_rounds_in_a_row_repeats_its_block_and_proposes_no_rival() {
    const WEIGHTS: [u64; 4] = [2, 3, 1, 5];
    const ME: ValidatorIndex = ValidatorIndex(3);
    let mut leader = Leader::new(WEIGHTS, ME);
    assert_eq!(leader.harness.epoch.committee.leader(OUR_ROUND.next()), ME);
    // A block built afresh at the same instant would be the same block.
    leader.harness.advance(A_MOMENT);
    leader.enter_round();
    leader.harness.advance(A_MOMENT);
    assert_eq!(leader.normal_proposal(), Some(&leader.optimistic));
}

#[test]
fn a_leader_that_times_out_its_own_round_while_holding_the_repeat_back_does_not_spin() {
    let mut leader = Leader::new(EQUAL_WEIGHTS, ValidatorIndex(2));
    // With the clock set back, the leader's own block is from the future.
    leader.harness.now.wall.0 -= HOUR.as_micros() as u64;
    leader.enter_round();
    let Harness { replica, now, events, .. } = leader.harness;
    assert!(events.contains(&Event::TimedOut(OUR_ROUND, TimeoutCause::FutureBlock)), "{events:?}");
    assert!(replica.deadline() > now.elapsed);
}
