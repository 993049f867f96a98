//! The engine alone. In place of the mempool it has a few answers that each test sets.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{
    Act, BatchDigest, Block, Epoch, Header, Height, Kind, Qc, Record, Round, Saved, ValidatorIndex,
};
use suprabft_consensus::{
    Availability, BlockId, Blocks, Engine, EngineStatus, Event, Needs, Now, Output, Payload,
    TimeoutCause, Timing, To, moonshot, moonshot::Moonshot,
};
use suprabft_crypto::{PublicKey, Signer};

use crate::validators::{EQUAL_WEIGHTS, ROUND_TIMEOUT, START, Validators, key, sync};

/// It leads round 4.
const VOTER: ValidatorIndex = ValidatorIndex(0);
const FIRST_LEADER: ValidatorIndex = ValidatorIndex(1);
const INSTANT: Duration = Duration::from_micros(1);

fn after(elapsed: Duration) -> Now {
    Now { elapsed, ..START }
}

struct Answers {
    kept: BTreeMap<BlockId, Block>,
    availability: Availability,
    payload: Payload,
    has_uncommitted_work: bool,
    absent_from: Duration,
}

impl Blocks for Answers {
    fn get(&self, place: BlockId) -> Option<&Block> {
        self.kept.get(&place)
    }

    fn availability(&self, _: &Block) -> Availability {
        self.availability
    }

    fn keep(&mut self, block: &Block) -> Option<Record> {
        self.kept.insert(BlockId::of(&block.header), block.clone());
        Some(Record::Block(block.clone()))
    }

    fn has_work(&self, _: &Header) -> bool {
        self.has_uncommitted_work || self.payload != Payload::default()
    }

    fn payload(&self, _: &Header, _: Round) -> Payload {
        self.payload.clone()
    }

    fn proved_height(&self) -> Height {
        Height(0)
    }

    fn absent_from(&self, _: &PublicKey) -> Duration {
        self.absent_from
    }

    fn clock_lag(&self, _: &PublicKey) -> Option<Duration> {
        None
    }
}

struct Alone {
    engine: Moonshot,
    answers: Answers,
    validators: Validators,
}

impl Alone {
    fn new(me: ValidatorIndex) -> Self {
        let validators = Validators::new(EQUAL_WEIGHTS);
        let Saved { epoch, tip, voting, .. } = Saved::fresh(&validators.genesis);
        let answers = Answers {
            kept: BTreeMap::new(),
            availability: Availability::Whole,
            payload: Payload::default(),
            has_uncommitted_work: false,
            absent_from: Duration::MAX,
        };
        let engine =
            Moonshot::new(Arc::new(key(me)), Timing::default(), &epoch, &tip, voting, START);
        Self { engine, answers, validators }
    }

    fn receive(
        &mut self,
        from: ValidatorIndex,
        message: moonshot::Message,
    ) -> Output<moonshot::Message> {
        self.engine.on_message(key(from).public(), message, START)
    }

    fn receive_first_proposal(&mut self) -> Block {
        let epoch = &self.validators.epoch;
        let block = self.validators.block(&epoch.root, Round(1), Vec::new());
        let proposal = self.validators.proposal(&block, Qc::of_root(epoch));
        _ = self.receive(FIRST_LEADER, moonshot::Message::Proposal(proposal));
        block
    }

    fn receive_prepare(&mut self, signer: ValidatorIndex, header: &Header) {
        let prepare = self.validators.prepare(signer, Kind::Normal, header);
        _ = self.receive(signer, moonshot::Message::Prepare(prepare));
    }

    /// For a block of this `round`. Returns it, and those to whom it is passed on.
    fn receive_qc(&mut self, round: u64, now: Now) -> (moonshot::Message, Vec<To>) {
        let block = self.validators.child(self.engine.head(), round);
        let qc = moonshot::Message::Qc(self.validators.qc(&block.header));
        let sends = self.engine.on_message(key(FIRST_LEADER).public(), qc.clone(), now).sends;
        let receivers = sends.into_iter().filter(|(_, sent)| *sent == qc).map(|(to, _)| to);
        (qc.clone(), receivers.collect())
    }

    fn asks(&mut self, now: Now) -> bool {
        let lacking = moonshot::Message::Lacking(Epoch(0), self.engine.progress().round);
        self.engine.end_turn(now).sends.contains(&(To::All, lacking))
    }

    fn vote(&mut self) -> Output<moonshot::Message> {
        self.engine.vote(&mut self.answers, START)
    }
}

#[test]
fn a_block_is_needed_until_it_is_whole_and_is_then_written_with_its_prepare() {
    let mut alone = Alone::new(VOTER);
    alone.answers.availability = Availability::Partial;
    let block = alone.receive_first_proposal();
    assert!(alone.vote().votes.is_empty());
    assert_eq!(Vec::from_iter(alone.engine.votable()), [&block]);

    alone.answers.availability = Availability::Whole;
    let output = alone.vote();
    assert!(output.sends.is_empty());
    assert!(matches!(&output.records[..], [Record::Block(written)] if *written == block));
    let votes = sync(output);
    assert!(
        matches!(&votes[..], [moonshot::Message::Prepare(vote)] if vote.header == block.header)
    );
    assert_eq!(alone.engine.votable().count(), 0);
}

#[test]
fn a_block_that_the_mempool_refuses_gets_no_prepare() {
    let mut alone = Alone::new(VOTER);
    alone.answers.availability = Availability::Refused;
    alone.receive_first_proposal();
    assert!(alone.vote().votes.is_empty());
}

#[test]
fn its_own_prepare_counts_only_once_it_is_synced() {
    let mut alone = Alone::new(VOTER);
    let block = alone.receive_first_proposal();
    let own = sync(alone.vote()).remove(0);
    alone.receive_prepare(ValidatorIndex(1), &block.header);
    alone.receive_prepare(ValidatorIndex(2), &block.header);
    assert_eq!(alone.engine.progress().round, Round(1));

    _ = alone.engine.on_synced(own, START);
    assert_eq!(alone.engine.progress().round, Round(2));
    assert_eq!(*alone.engine.head(), block.header);
    assert_eq!(
        alone.engine.signers_of(block.digest()),
        Some(vec![ValidatorIndex(0), ValidatorIndex(1), ValidatorIndex(2)])
    );
}

#[test]
fn a_leader_rests_until_the_mempool_has_a_payload_and_then_proposes_it() {
    let mut alone = Alone::new(FIRST_LEADER);
    assert!(alone.vote().votes.is_empty() && !alone.engine.has_work());

    alone.answers.payload.batches = vec![BatchDigest([7; 32])];
    let votes = sync(alone.vote());
    let [moonshot::Message::Proposal(proposal), _] = &votes[..] else { panic!("{votes:?}") };
    assert_eq!(proposal.block.batches, alone.answers.payload.batches);
    assert!(alone.engine.has_work());
}

#[test]
fn certificates_of_adjacent_rounds_decide_a_block_that_is_not_here_and_others_decide_nothing() {
    for (child_round, decided) in [(Round(2), 1), (Round(3), 0)] {
        let mut alone = Alone::new(VOTER);
        let first = alone.validators.block(&alone.validators.epoch.root, Round(1), Vec::new());
        let child = alone.validators.block(&first.header, child_round, Vec::new());
        for header in [&child.header, &first.header] {
            _ = alone.receive(FIRST_LEADER, moonshot::Message::Qc(alone.validators.qc(header)));
        }
        let decisions = alone.engine.decisions(&alone.answers);
        let headers: Vec<_> = decisions.into_iter().map(|proof| proof.header).collect();
        assert_eq!(headers, vec![first.header.clone(); decided]);

        alone.engine.on_commit(&first.header);
        assert_eq!(alone.engine.decisions(&alone.answers), []);
    }
}

#[test]
fn a_round_is_timed_out_at_once_when_the_mempool_calls_its_leader_absent() {
    let mut alone = Alone::new(VOTER);
    assert_eq!(alone.vote().events, []);
    alone.answers.absent_from = START.elapsed;
    assert_eq!(alone.vote().events, [Event::TimedOut(Round(1), TimeoutCause::AbsentLeader)]);
}

#[test]
fn a_peer_in_an_earlier_round_is_sent_the_certificate_that_it_lacks() {
    let mut alone = Alone::new(VOTER);
    let behind = alone.engine.progress();
    let qc = alone.receive_qc(1, START).0;

    let peer = key(ValidatorIndex(3)).public();
    let later = after(ROUND_TIMEOUT / 4);
    assert_eq!(alone.engine.on_progress(peer, behind, later).sends, [(To::One(peer), qc)]);
    let level: EngineStatus = alone.engine.progress();
    assert_eq!(alone.engine.on_progress(peer, level, later).sends, []);
}

#[test]
fn while_the_chain_moves_only_a_peer_that_is_well_behind_is_sent_a_certificate() {
    let mut alone = Alone::new(VOTER);
    let (peer, behind) = (key(ValidatorIndex(3)).public(), alone.engine.progress());
    alone.receive_qc(2, START);
    assert_eq!(alone.engine.on_progress(peer, behind, START).sends, []);
    let qc = alone.receive_qc(3, START).0;
    assert_eq!(alone.engine.on_progress(peer, behind, START).sends, [(To::One(peer), qc)]);
}

#[test]
fn a_qc_goes_only_to_those_who_have_lately_asked() {
    let mut alone = Alone::new(VOTER);
    let (first, receivers) = alone.receive_qc(1, START);
    assert_eq!(receivers, []);

    let peer = To::One(key(ValidatorIndex(3)).public());
    let lacking = |round| moonshot::Message::Lacking(Epoch(0), Round(round));
    assert_eq!(alone.receive(ValidatorIndex(3), lacking(1)).sends, [(peer, first)]);
    assert_eq!(alone.receive(ValidatorIndex(3), lacking(2)).sends, []);
    assert_eq!(alone.receive_qc(2, after(4 * ROUND_TIMEOUT)).1, [peer]);
    assert_eq!(alone.receive_qc(3, after(5 * ROUND_TIMEOUT)).1, []);
}

#[test]
fn qcs_are_asked_for_once_a_round_has_had_votes_for_long_and_then_each_round_timeout() {
    let mut alone = Alone::new(VOTER);
    assert!(!alone.asks(START) && !alone.asks(after(ROUND_TIMEOUT)));

    let block = alone.validators.child(&alone.validators.epoch.root, 1);
    alone.receive_prepare(ValidatorIndex(1), &block.header);
    let heard = 2 * ROUND_TIMEOUT;
    let due = heard + ROUND_TIMEOUT / 4;
    assert!(!alone.asks(after(heard)));
    assert!(!alone.asks(after(due - INSTANT)) && alone.asks(after(due)));
    assert!(!alone.asks(after(due + ROUND_TIMEOUT - INSTANT)));
    assert!(alone.asks(after(due + ROUND_TIMEOUT)));

    alone.receive_qc(1, after(due + ROUND_TIMEOUT));
    assert!(!alone.asks(after(due + 3 * ROUND_TIMEOUT)));
}

#[test]
fn an_observer_asks_for_qcs_all_the_time() {
    let mut alone = Alone::new(ValidatorIndex(9));
    assert!(alone.asks(START) && alone.asks(after(ROUND_TIMEOUT)));
    let peer = key(ValidatorIndex(3)).public();
    let lacking = moonshot::Message::Lacking(Epoch(0), Round(1));
    assert!(alone.engine.on_reconnected(peer).sends.contains(&(To::One(peer), lacking)));
}

#[test]
fn a_validator_that_prepares_many_rivals_is_accused_once() {
    const OFFENDER: ValidatorIndex = ValidatorIndex(3);
    let mut alone = Alone::new(VOTER);
    let root = alone.validators.epoch.root.clone();
    for rival in 0..3 {
        let block = alone.validators.block(&root, Round(1), vec![BatchDigest([rival; 32])]);
        alone.receive_prepare(OFFENDER, &block.header);
    }
    let records = alone.engine.end_turn(START).records;
    let [Record::Evidence(evidence)] = &records[..] else { panic!("{records:?}") };
    let charge = evidence.charge();
    assert_eq!((charge.offender, charge.act), (key(OFFENDER).public(), Act::Prepare));
}

#[test]
fn a_leader_has_no_deadline_to_repeat_a_block_that_the_mempool_has_let_go() {
    let mut alone = Alone::new(ValidatorIndex(2));
    alone.answers.payload.batches = vec![BatchDigest([7; 32])];
    let parent = alone.receive_first_proposal();
    assert_eq!(alone.vote().votes.len(), 2);
    let qc = moonshot::Message::Qc(alone.validators.qc(&parent.header));
    _ = alone.receive(FIRST_LEADER, qc);

    alone.answers.kept.clear();
    let later = after(ROUND_TIMEOUT / 2);
    assert!(alone.engine.vote(&mut alone.answers, later).votes.is_empty());
    _ = alone.engine.end_turn(later);
    assert!(alone.engine.deadline(&alone.answers, later) > later.elapsed);
}

#[test]
fn no_empty_block_is_proposed_early_when_the_prepared_one_commits_all_that_there_is() {
    let mut alone = Alone::new(ValidatorIndex(3));
    alone.answers.has_uncommitted_work = true;
    let root = &alone.validators.epoch.root;
    let full = alone.validators.block(root, Round(1), vec![BatchDigest([7; 32])]);
    let empty = alone.validators.child(&full.header, 2);
    let proposal = alone.validators.proposal(&empty, alone.validators.qc(&full.header));
    _ = alone.receive(ValidatorIndex(2), moonshot::Message::Proposal(proposal));
    assert!(matches!(&sync(alone.vote())[..], [moonshot::Message::Prepare(_)]));

    alone.answers.payload.batches = vec![BatchDigest([8; 32])];
    assert!(matches!(&sync(alone.vote())[..], [moonshot::Message::Proposal(_)]));
}

#[test]
fn a_heavy_block_gets_a_prepare_only_once_commits_have_stopped() {
    let mut alone = Alone::new(VOTER);
    alone.answers.payload.batches = vec![BatchDigest([7; 32])];
    alone.answers.availability = Availability::Heavy;
    let block = alone.receive_first_proposal();
    assert!(alone.vote().votes.is_empty());

    let stalled = after(2 * ROUND_TIMEOUT);
    let events = alone.engine.vote(&mut alone.answers, stalled).events;
    assert_eq!(events[0], Event::Prepared(Kind::Normal, block.header));
}

#[test]
fn the_block_of_the_next_round_is_needed_before_that_round_begins() {
    let mut alone = Alone::new(VOTER);
    let first = alone.validators.child(&alone.validators.epoch.root, 1);
    let second = alone.validators.child(&first.header, 2);
    let justification = moonshot::Justification::Optimistic;
    let normal = alone.validators.proposal(&second, alone.validators.qc(&first.header));
    let early = moonshot::Proposal { justification, ..normal };
    _ = alone.receive(second.header.proposer, moonshot::Message::Proposal(early));
    assert_eq!(Vec::from_iter(alone.engine.votable()), [&second]);
}

#[test]
fn a_leaders_prepare_shares_the_sync_of_its_proposal_if_the_block_is_whole() {
    for (availability, votes) in [(Availability::Whole, 2), (Availability::Partial, 1)] {
        let mut alone = Alone::new(FIRST_LEADER);
        alone.answers.availability = availability;
        alone.answers.payload.batches = vec![BatchDigest([1; 32])];
        assert_eq!(alone.vote().votes.len(), votes);
    }
}
