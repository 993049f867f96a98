//! What votes add up to.

use suprabft_chain::{Act, Header, Kind, Qc, Round, ValidatorIndex, Weight};
use suprabft_consensus::{WINDOW, moonshot::Tally};

use crate::validators::{EQUAL_WEIGHTS, Validators};

fn start(weights: [u64; 4], round: u64) -> (Tally, Validators, Header) {
    let all = Validators::new(weights);
    let block = all.child(&all.epoch.root, round).header;
    (Tally::new(all.epoch.committee.clone(), Round(round)), all, block)
}

#[test]
fn a_qc_is_made_once_of_a_quorum_of_distinct_prepares_of_one_kind_for_one_block() {
    let (mut tally, all, block) = start(EQUAL_WEIGHTS, 1);
    let rival = all.rival(&all.epoch.root, 1).header;
    let mut add =
        |index, kind, header| tally.add_prepare(&all.prepare(ValidatorIndex(index), kind, header));
    assert_eq!(add(0, Kind::Normal, &rival), None);
    assert_eq!(add(0, Kind::Optimistic, &block), None);
    for index in [1, 1, 1, 2] {
        assert_eq!(add(index, Kind::Normal, &block), None);
    }
    let qc = add(3, Kind::Normal, &block).unwrap();
    assert_eq!(qc.signatures[..], all.qc(&block).signatures[1..]);
    assert_eq!((qc.kind, &qc.header), (Kind::Normal, &block));

    assert_eq!(add(1, Kind::Optimistic, &block), None);
    assert!(add(2, Kind::Optimistic, &block).is_some());
    assert_eq!(add(3, Kind::Optimistic, &block), None);
}

#[test]
fn prepares_count_by_weight() {
    let (mut tally, all, block) = start([1, 1, 1, 6], 1);
    assert_eq!(tally.add_prepare(&all.prepare(ValidatorIndex(3), Kind::Normal, &block)), None);
    assert!(tally.add_prepare(&all.prepare(ValidatorIndex(0), Kind::Normal, &block)).is_some());
}

#[test]
fn a_timeout_counts_once_and_only_for_a_round_that_is_near_and_not_over() {
    let (mut tally, all, _) = start([1, 2, 1, 1], 5);
    let mut add = |index, round| {
        tally.add_timeout(&all.timeout(
            ValidatorIndex(index),
            Round(round),
            Qc::of_root(&all.epoch),
        ))
    };
    assert_eq!([add(0, 5), add(0, 5), add(1, 5)], [1, 1, 3].map(|weight| Some(Weight(weight))));
    assert_eq!([add(0, 4), add(0, 5 + WINDOW), add(0, 6 + WINDOW)], [None, Some(Weight(1)), None]);
    let signers: Vec<_> = tally.timeouts(Round(5)).iter().map(|vote| vote.signer).collect();
    assert_eq!(signers, [ValidatorIndex(0), ValidatorIndex(1)]);
}

#[test]
fn only_the_rounds_within_the_window_are_kept() {
    let (mut tally, all, _) = start(EQUAL_WEIGHTS, 1);
    let block = |round| all.child(&all.epoch.root, round);
    let proposal = |round| all.proposal(&block(round), Qc::of_root(&all.epoch));
    assert!(tally.add_proposal(proposal(1)) && tally.add_proposal(proposal(1 + WINDOW)));
    assert!(!tally.add_proposal(proposal(2 + WINDOW)));
    for index in 0..4 {
        let far = all.prepare(ValidatorIndex(index), Kind::Normal, &block(2 + WINDOW).header);
        assert_eq!(tally.add_prepare(&far), None);
    }

    tally.enter_round(Round(1 + WINDOW));
    assert_eq!(Vec::from_iter(tally.blocks()), [&block(1 + WINDOW), &block(1)]);
    tally.enter_round(Round(2 + WINDOW));
    assert_eq!(tally.proposals(Round(1)).count(), 0);
    assert!(tally.add_proposal(proposal(2 + WINDOW)));
}

#[test]
fn the_first_proposal_keeps_its_place_and_only_a_rival_is_evidence() {
    let (mut tally, all, _) = start(EQUAL_WEIGHTS, 1);
    let [first, rival] = [all.child(&all.epoch.root, 1), all.rival(&all.epoch.root, 1)]
        .map(|block| all.proposal(&block, Qc::of_root(&all.epoch)));
    assert!(tally.add_proposal(first.clone()) && !tally.add_proposal(first.clone()));
    assert_eq!(tally.take_evidence(), []);
    assert!(!tally.add_proposal(rival));
    assert_eq!(Vec::from_iter(tally.proposals(Round(1))), [&first]);
    let acts: Vec<_> = tally.take_evidence().iter().map(|evidence| evidence.act).collect();
    assert_eq!(acts, [Act::Proposal]);
}
