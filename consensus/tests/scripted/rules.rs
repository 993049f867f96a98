//! The vote rules, clause by clause.

use std::sync::Arc;

use suprabft_chain::{Block, EngineState, Header, Kind, Qc, Round, ValidatorIndex, Verifier};
use suprabft_consensus::{
    Output, Unsynced,
    moonshot::VotingState,
    moonshot::{Justification, Message, Safety, Tc},
};
use suprabft_crypto::Ed25519;

use crate::validators::{EQUAL_WEIGHTS, Validators, key, sync};

/// Validator 2 leads round 2, and validator 3 round 3.
const VOTER: ValidatorIndex = ValidatorIndex(0);

/// One validator's rules, and a chain with a block in each of the first two rounds.
struct Case {
    safety: Safety,
    all: Validators,
    root: Header,
    first: Header,
    second: Block,
}

impl Case {
    fn new(me: ValidatorIndex) -> Self {
        let all = Validators::new(EQUAL_WEIGHTS);
        let state = VotingState::new(&all.epoch);
        let safety = Safety::new(Arc::new(all.epoch.clone()), Arc::new(key(me)), state);
        let root = all.epoch.root.clone();
        let first = all.child(&root, 1).header;
        Self { safety, second: all.child(&first, 2), all, root, first }
    }

    fn in_round_2_by_qc(me: ValidatorIndex) -> Self {
        let mut case = Self::new(me);
        case.safety.observe_qc(&case.all.qc(&case.first));
        case
    }

    fn in_round_2_by_tc(me: ValidatorIndex) -> Self {
        let mut case = Self::new(me);
        _ = case.safety.observe_tc(&case.tc());
        case
    }

    fn tc(&self) -> Tc {
        self.all.tc(Round(1), Qc::of_root(&self.all.epoch))
    }

    fn normal(&self) -> Justification {
        Justification::Normal(self.all.qc(&self.first))
    }

    fn prepares(&mut self, header: &Header, justification: &Justification) -> bool {
        let may = self.safety.may_prepare(header, justification);
        assert_eq!(self.safety.prepare(header, justification).is_some(), may);
        may
    }

    fn recall(&mut self, blocks: &[&Block]) -> Vec<Message> {
        let find = |header: &Header| blocks.iter().find(|block| block.header == *header);
        signed(self.safety.recall(|header| find(header).map(|block| Block::clone(block))))
    }
}

fn signed(votes: impl IntoIterator<Item = Unsynced<Message>>) -> Vec<Message> {
    sync(Output { votes: votes.into_iter().collect(), ..Output::default() })
}

#[test]
fn r1_only_a_higher_qc_becomes_the_lock() {
    let mut case = Case::in_round_2_by_qc(VOTER);
    let lock = case.safety.state().lock.clone();
    case.safety.observe_qc(&Qc { kind: Kind::Optimistic, ..lock.clone() });
    case.safety.observe_qc(&Qc::of_root(&case.all.epoch));
    assert_eq!((&case.safety.state().lock, case.safety.state().round()), (&lock, Round(2)));
}

#[test]
fn r2_a_tc_is_joined_once_and_an_old_one_changes_nothing() {
    let mut case = Case::new(VOTER);
    let tc = case.tc();
    let timeout = case.all.timeout(VOTER, Round(1), tc.qc.clone());
    assert_eq!(signed(case.safety.observe_tc(&tc)), [Message::Timeout(timeout)]);
    assert_eq!(case.safety.state().round(), Round(2));

    let later = case.all.tc(Round(3), tc.qc.clone());
    assert!(case.safety.time_out(Round(3)).is_some());
    assert!(case.safety.observe_tc(&later).is_none());
    assert!(case.safety.observe_tc(&tc).is_none());
    assert_eq!(case.safety.state().round(), Round(4));
}

#[test]
fn a_round_is_justified_by_its_tc_only_until_the_lock_would_do() {
    let mut case = Case::in_round_2_by_tc(ValidatorIndex(2));
    assert_eq!(case.safety.state().entry_certificate(), Message::Tc(case.tc()));
    assert_eq!(case.safety.main_justification(), Some(Justification::Fallback(case.tc())));

    let qc = case.all.qc(&case.first);
    case.safety.observe_qc(&qc);
    assert_eq!(case.safety.state().entry_certificate(), Message::Qc(qc));
    assert_eq!(case.safety.main_justification(), Some(case.normal()));
}

#[test]
fn a_tc_is_passed_on_with_our_own_lock() {
    let mut case = Case::in_round_2_by_qc(ValidatorIndex(3));
    let tc = case.all.tc(Round(2), Qc::of_root(&case.all.epoch));
    _ = case.safety.observe_tc(&tc);
    let raised = Tc { qc: case.all.qc(&case.first), ..tc };
    assert_eq!(case.safety.state().entry_certificate(), Message::Tc(raised.clone()));
    assert_eq!(case.safety.main_justification(), Some(Justification::Fallback(raised)));
}

#[test]
fn r6_an_optimistic_prepare_needs_the_lock_no_timeout_and_no_other_prepare() {
    let optimistic = Justification::Optimistic;
    let mut case = Case::in_round_2_by_qc(VOTER);
    let second = case.second.header.clone();
    let rival = case.all.rival(&case.first, 2).header;
    let on_root = case.all.child(&case.root, 2).header;
    assert!(!case.prepares(&on_root, &optimistic));
    assert!(!case.prepares(&case.all.child(&case.first, 3).header, &optimistic));
    assert!(case.prepares(&second, &optimistic));
    assert!(!case.prepares(&rival, &optimistic));

    let mut case = Case::in_round_2_by_qc(VOTER);
    assert!(case.prepares(&second, &case.normal()));
    assert!(!case.prepares(&rival, &optimistic));

    for timed_out in [1, 2] {
        let mut case = Case::new(VOTER);
        _ = case.safety.time_out(Round(timed_out));
        case.safety.observe_qc(&case.all.qc(&case.first));
        assert!(!case.prepares(&second, &optimistic));
    }
    assert!(!Case::in_round_2_by_tc(VOTER).prepares(&on_root, &optimistic));
}

#[test]
fn r7_a_normal_prepare_needs_the_last_rounds_qc_no_timeout_and_no_rival() {
    let mut case = Case::in_round_2_by_qc(VOTER);
    let (second, normal) = (case.second.header.clone(), case.normal());
    let rival = case.all.rival(&case.first, 2).header;
    let on_root = case.all.child(&case.root, 2).header;
    assert!(!case.prepares(&on_root, &normal));
    assert!(!case.prepares(&on_root, &Justification::Normal(Qc::of_root(&case.all.epoch))));
    assert!(case.prepares(&second, &Justification::Optimistic));
    assert!(!case.prepares(&rival, &normal));
    assert!(case.prepares(&second, &normal));
    assert!(!case.prepares(&second, &normal));

    for (timed_out, prepares) in [(1, true), (2, false), (3, false)] {
        let mut case = Case::new(VOTER);
        _ = case.safety.time_out(Round(timed_out));
        case.safety.observe_qc(&case.all.qc(&case.first));
        assert_eq!(case.prepares(&second, &normal), prepares);
    }
}

#[test]
fn r8_a_fallback_prepare_needs_the_last_rounds_tc_with_a_qc_as_high_as_its_locks() {
    let mut case = Case::in_round_2_by_qc(VOTER);
    let low = Qc::of_root(&case.all.epoch);
    let tc = case.all.tc(Round(2), case.all.qc(&case.first));
    _ = case.safety.observe_tc(&tc);
    let third = case.all.child(&case.first, 3).header;
    let on_root = case.all.child(&case.root, 3).header;
    let fallback = Justification::Fallback(tc.clone());
    assert!(!case.prepares(&on_root, &fallback));
    assert!(!case.prepares(&on_root, &Justification::Fallback(Tc { qc: low, ..tc })));
    assert!(!case.prepares(&on_root, &Justification::Fallback(case.tc())));

    let mut timed_out = case.safety.clone();
    _ = timed_out.time_out(Round(3));
    assert!(!timed_out.may_prepare(&third, &fallback));
    assert!(case.prepares(&third, &fallback));
    assert!(!case.prepares(&third, &fallback));
}

#[test]
fn r9_no_timeout_is_signed_for_a_round_that_is_over() {
    let mut case = Case::in_round_2_by_qc(VOTER);
    assert!(case.safety.time_out(Round(1)).is_none());
    assert!(case.safety.time_out(Round(4)).is_some() && case.safety.time_out(Round(2)).is_some());
    assert_eq!(case.safety.state().timeout_round, Round(4));
}

#[test]
fn r3_only_the_next_leader_proposes_early_once_and_on_the_block_that_it_prepared() {
    let genesis = Justification::Normal(Qc::of_root(&Case::new(VOTER).all.epoch));
    let mut other = Case::new(VOTER);
    assert!(other.prepares(&other.first.clone(), &genesis));
    assert_eq!(other.safety.optimistic_parent(), None);

    let mut case = Case::new(ValidatorIndex(2));
    assert!(case.safety.propose(case.second.clone()).is_none());
    assert!(case.prepares(&case.first.clone(), &genesis));
    assert!(case.safety.propose(case.all.child(&case.root, 2)).is_none());
    let votes = signed(case.safety.propose(case.second.clone()));
    let [Message::Proposal(proposal)] = &votes[..] else { panic!("{votes:?}") };
    assert_eq!(proposal.justification, Justification::Optimistic);
    assert!(case.safety.propose(case.all.rival(&case.first, 2)).is_none());
}

/// The leader of round 2, in round 1, with its optimistic block out.
fn with_optimistic_block() -> Case {
    let mut case = Case::new(ValidatorIndex(2));
    let genesis = Justification::Normal(Qc::of_root(&case.all.epoch));
    assert!(case.prepares(&case.first.clone(), &genesis));
    assert!(case.safety.propose(case.second.clone()).is_some());
    case
}

#[test]
fn r4_the_normal_proposal_repeats_the_optimistic_block_and_is_made_once() {
    let mut case = with_optimistic_block();
    case.safety.observe_qc(&case.all.qc(&case.first));
    assert_eq!(case.safety.must_repeat(), Some(&case.second.header));
    assert!(case.safety.propose(case.all.rival(&case.first, 2)).is_none());
    assert!(case.safety.propose(case.second.clone()).is_some());
    assert!(case.safety.propose(case.second.clone()).is_none());
}

#[test]
fn r4_a_proposal_is_for_our_own_round_and_on_the_lock() {
    let mut case = Case::in_round_2_by_qc(VOTER);
    assert!(case.safety.propose(case.second.clone()).is_none());
    let mut case = Case::in_round_2_by_qc(ValidatorIndex(2));
    assert!(case.safety.propose(case.all.child(&case.root, 2)).is_none());
    assert!(case.safety.propose(case.all.child(&case.first, 6)).is_none());
    assert!(case.safety.propose(case.second.clone()).is_some());
}

#[test]
fn r5_an_optimistic_block_is_not_repeated_after_a_tc_or_on_another_parent() {
    let mut case = with_optimistic_block();
    _ = case.safety.observe_tc(&case.tc());
    assert_eq!(case.safety.must_repeat(), None);

    let mut case = with_optimistic_block();
    case.safety.observe_qc(&case.all.qc(&case.all.rival(&case.root, 1).header));
    assert_eq!(case.safety.must_repeat(), None);
}

#[test]
fn a_restart_signs_again_exactly_what_was_signed_for_the_present_round() {
    let mut case = with_optimistic_block();
    let second = case.second.clone();
    let early = case.recall(&[&second]);
    assert!(matches!(early[..], [Message::Prepare(_), Message::Proposal(_)]));

    case.safety.observe_qc(&case.all.qc(&case.first));
    let normal = case.normal();
    let optimistic = case.safety.prepare(&second.header, &Justification::Optimistic);
    let proposal = case.safety.propose(second.clone());
    let prepare = case.safety.prepare(&second.header, &normal);
    let timeout = case.safety.time_out(Round(2));
    let mut expected = signed([timeout, optimistic, prepare, proposal].into_iter().flatten());
    expected.insert(3, early[1].clone());
    assert_eq!(case.recall(&[&second]), expected);

    case.safety.observe_qc(&case.all.qc(&second.header));
    assert_eq!(case.recall(&[&second]), []);
}

#[test]
fn a_fallback_proposal_is_not_recalled_as_a_normal_one() {
    let mut case = Case::in_round_2_by_tc(ValidatorIndex(2));
    let block = case.all.child(&case.root, 2);
    let proposal = signed(case.safety.propose(block.clone()));
    assert_eq!(case.recall(&[&block]), proposal);
    case.safety.observe_qc(&case.all.qc(&case.first));
    assert_eq!(case.recall(&[&block]), []);
}

#[test]
fn a_rejoining_validator_signs_nothing_even_in_the_next_epoch() {
    let case = Case::in_round_2_by_qc(ValidatorIndex(2));
    let epoch = Arc::new(case.all.epoch.clone());
    let state = VotingState { rejoining: true, ..case.safety.state().clone() };
    let mut safety = Safety::new(epoch.clone(), Arc::new(key(ValidatorIndex(2))), state);
    assert!(!safety.may_prepare(&case.second.header, &case.normal()));
    assert!(safety.propose(case.second.clone()).is_none() && safety.time_out(Round(2)).is_none());
    assert_eq!(safety.succeed(epoch).validator_index(), None);
    safety.end_rejoining();
    assert_eq!(safety.validator_index(), Some(ValidatorIndex(2)));
}

#[test]
fn a_saved_state_is_only_as_good_as_its_lock() {
    let case = Case::in_round_2_by_qc(VOTER);
    let verifier = Verifier::new(case.all.epoch.clone(), Arc::new(Ed25519::default()));
    let mut state = case.safety.state().clone();
    assert_eq!(state.verify(&verifier), Ok(()));
    state.lock.kind = Kind::Fallback;
    assert!(state.verify(&verifier).is_err());
}
