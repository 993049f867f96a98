//! Which proposals get a prepare.

use std::sync::Arc;

use suprabft_chain::{
    BLOCK_VERSION, EngineState, FIRST_BLOCK_VERSION, Header, HeaderFields, Kind, Qc, Round,
    Statement, ValidatorIndex,
};
use suprabft_consensus::{
    Event, moonshot,
    moonshot::VotingState,
    moonshot::{Justification, Proposal, Safety, Tc, TcVote},
};

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, key};

const ME: ValidatorIndex = ValidatorIndex(0);

#[test]
fn a_relayed_proposal_with_another_justification_does_not_displace_the_real_one() {
    const RELAY: ValidatorIndex = ValidatorIndex(3);
    let mut harness = Harness::new(EQUAL_WEIGHTS, ME);
    let parent = harness.block(&harness.epoch.root, Round(1), Vec::new());
    let block = harness.block(&parent.header, Round(2), Vec::new());
    let real = harness.proposal(&block, harness.qc(&parent.header));
    let justification = Justification::Normal(Qc::of_root(&harness.epoch));

    harness.receive(RELAY, moonshot::Message::Proposal(Proposal { justification, ..real.clone() }));
    harness.receive(block.header.proposer, moonshot::Message::Proposal(real));

    let prepared = Event::Prepared(Kind::Normal, block.header);
    assert!(harness.events.contains(&prepared), "{:?}", harness.events);
}

#[test]
fn a_block_is_prepared_only_once_the_lock_has_reached_its_parent() {
    let harness = Harness::new(EQUAL_WEIGHTS, ME);
    let parent = harness.block(&harness.epoch.root, Round(1), Vec::new());
    let block = harness.block(&parent.header, Round(2), Vec::new());
    let qc = harness.qc(&parent.header);
    let justification = Justification::Normal(qc.clone());

    // A TC brings the replica into the block's round while it is still locked on the root.
    let timeout = Statement::Timeout { round: Round(1), lock: Round(0) };
    let votes = [ValidatorIndex(1), ValidatorIndex(2), ValidatorIndex(3)].map(|signer| TcVote {
        signer,
        lock_round: Round(0),
        signature: harness.sign(signer, timeout),
    });
    let tc =
        Tc { round: Round(1), votes: Arc::new(votes.to_vec()), qc: Qc::of_root(&harness.epoch) };
    let state = VotingState { tc: Some(tc), ..VotingState::new(&harness.epoch) };
    let mut safety = Safety::new(Arc::new(harness.epoch.clone()), Arc::new(key(ME)), state);

    assert!(safety.prepare(&block.header, &justification).is_none());
    safety.observe_qc(&qc);
    assert!(safety.prepare(&block.header, &justification).is_some());
}

#[test]
fn a_new_block_of_an_old_version_gets_no_prepare() {
    for (version, prepares) in [(FIRST_BLOCK_VERSION, 0), (BLOCK_VERSION, 1)] {
        let mut harness = Harness::new(EQUAL_WEIGHTS, ME);
        let mut block = harness.child(&harness.epoch.root, 1);
        block.header = Header::new(HeaderFields { version, ..(*block.header).clone() });
        let proposal = harness.proposal(&block, harness.voting().lock);
        harness.receive(ValidatorIndex(1), moonshot::Message::Proposal(proposal));
        let prepared = harness.events.iter().filter(|it| matches!(it, Event::Prepared(..)));
        assert_eq!(prepared.count(), prepares);
    }
}
