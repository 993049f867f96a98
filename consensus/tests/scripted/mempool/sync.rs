//! What the mempool holds, asks for and commits.

use std::time::Duration;

use suprabft_chain::{
    Committed, Header, HeaderFields, Height, MAX_TRANSACTION_BYTES, Record, Round, Saved,
    Timestamp, ValidatorIndex,
};
use suprabft_consensus::{
    Availability, BlockId, Blocks, Event, Mempool, Request, Timing, To, VotingState,
    mempool::Message,
};

use super::alone::{A_MOMENT, Alone, ME, index_of, public};
use crate::validators::{ROUND_TIMEOUT, START};

#[test]
fn a_payload_takes_from_each_author_in_turn_and_repeats_nothing_of_its_ancestors() {
    let mut alone = Alone::new();
    let [old, middle, new] = [1, 2, 3].map(|time| alone.batch(ValidatorIndex(1), time, 1));
    let other = alone.batch(ValidatorIndex(2), 4, 1);
    for (author, batch) in [
        (ValidatorIndex(1), &new),
        (ValidatorIndex(1), &old),
        (ValidatorIndex(1), &middle),
        (ValidatorIndex(2), &other),
    ] {
        _ = alone.receive(author, Message::Batch(batch.clone()));
    }
    let parent = alone.first_block(&[&old]);
    assert!(alone.mempool.keep(&parent).is_some());
    assert!(alone.mempool.keep(&parent).is_none(), "it is written once");
    let mut batches = alone.mempool.payload(&parent.header, Round(2)).batches;
    assert_eq!(batches.pop(), Some(new.digest()));
    assert!(
        batches.len() == 2
            && batches.contains(&middle.digest())
            && batches.contains(&other.digest())
    );
}

#[test]
fn a_missing_batch_is_asked_of_the_proposer_after_a_moment_and_then_of_another() {
    let mut alone = Alone::new();
    let batch = alone.batch(ValidatorIndex(2), 1, 1);
    let block = alone.first_block(&[&batch]);
    alone.needs.votable.push(block.clone());
    assert_eq!(alone.mempool.availability(&block), Availability::Partial);

    let request = Message::Request(Request::Batches(vec![batch.digest()]));
    let proposer = To::One(public(block.header.proposer));
    assert_eq!(alone.requests_after(Duration::ZERO), []);
    assert_eq!(alone.requests_after(A_MOMENT), [(proposer, request.clone())]);
    let again = alone.requests_after(ROUND_TIMEOUT / 2);
    assert!(matches!(&again[..], [(to, asked)] if *to != proposer && *asked == request));

    _ = alone.receive(ValidatorIndex(3), Message::Batch(batch));
    assert_eq!(alone.mempool.availability(&block), Availability::Whole);
}

#[test]
fn a_batch_that_is_neither_asked_for_nor_from_its_author_is_not_stored() {
    let mut alone = Alone::new();
    let output =
        alone.receive(ValidatorIndex(3), Message::Batch(alone.batch(ValidatorIndex(2), 1, 1)));
    assert!(output.records.is_empty() && alone.mempool.uncommitted_batches() == 0);
}

#[test]
fn a_fetched_batch_is_never_proposed_and_goes_once_no_block_lists_it() {
    let mut alone = Alone::new();
    let batch = alone.batch(ValidatorIndex(2), 1, 1);
    alone.needs.votable.push(alone.first_block(&[&batch]));
    alone.requests_after(Duration::ZERO);
    _ = alone.receive(ValidatorIndex(1), Message::Batch(batch.clone()));
    assert_eq!(alone.mempool.payload(&alone.validators.epoch.root, Round(1)).batches, []);
    assert!(alone.mempool.sweep(&alone.needs, alone.now).records.is_empty());

    alone.needs.votable.clear();
    let records = alone.mempool.sweep(&alone.needs, alone.now).records;
    assert!(matches!(records[..], [Record::DropBatch(digest)] if digest == batch.digest()));
}

#[test]
fn a_block_whose_batches_pass_the_limit_is_refused() {
    let mut alone = Alone::new();
    let fitting =
        alone.validators.epoch.parameters.max_block_bytes / MAX_TRANSACTION_BYTES as u64 - 1;
    let batches: Vec<_> = (0..=fitting)
        .map(|time| alone.batch(ValidatorIndex(2), time, MAX_TRANSACTION_BYTES))
        .collect();
    for batch in &batches {
        _ = alone.receive(ValidatorIndex(2), Message::Batch(batch.clone()));
    }
    let batches = Vec::from_iter(&batches);
    assert_eq!(alone.mempool.availability(&alone.first_block(&batches[1..])), Availability::Whole);
    assert_eq!(alone.mempool.availability(&alone.first_block(&batches)), Availability::Refused);
}

#[test]
fn a_decided_block_is_fetched_from_its_signers_and_commits_once_it_is_whole() {
    const SIGNER: ValidatorIndex = ValidatorIndex(3);
    let mut alone = Alone::new();
    let batch = alone.batch(ValidatorIndex(2), 1, 1);
    let block = alone.first_block(&[&batch]);
    let proof = alone.proof(&block);
    alone.needs.signers = Some(vec![SIGNER]);
    alone.mempool.on_decision(proof.clone());
    let request = (To::One(public(SIGNER)), Message::Request(Request::Block(block.digest())));
    assert!(alone.requests_after(Duration::ZERO).contains(&request));

    _ = alone.receive(SIGNER, Message::Block(block.clone()));
    assert_eq!(alone.mempool.get(BlockId::of(&block.header)), Some(&block));
    assert_eq!(alone.mempool.commit(), None);
    _ = alone.receive(ValidatorIndex(2), Message::Batch(batch));
    assert_eq!(
        alone.mempool.commit(),
        Some(vec![Committed { block: block.clone(), proof: Some(proof) }])
    );
    assert!(!alone.mempool.has_work(&block.header));
}

#[test]
fn a_segment_gives_the_engine_its_proof_and_one_of_another_chain_is_a_conflict() {
    let mut alone = Alone::new();
    let root = alone.validators.epoch.root.clone();
    let other_root = Header::new(HeaderFields { time: Timestamp(1), ..HeaderFields::clone(&root) });
    alone.peers_claim(100);
    let server = public(index_of(alone.requests_after(Duration::ZERO)[0].0));
    let mut take_child_of = |parent: &Header| {
        let block = alone.validators.block(parent, Round(1), Vec::new());
        let segment = vec![Committed { proof: Some(alone.proof(&block)), block }];
        alone.mempool.on_message(server, Message::Segment(segment), START)
    };
    let (output, proof) = take_child_of(&other_root);
    assert_eq!((output.events, proof), (vec![Event::Conflict(Height(1))], None));
    let (_, proof) = take_child_of(&root);
    assert_eq!(proof.unwrap().header.parent, root.digest());
}

#[test]
fn peers_are_reminded_of_a_batch_once_it_has_waited_a_whole_period() {
    let mut alone = Alone::new();
    let batch = alone.batch(ME, 1, 1);
    let sends = alone.mempool.offer(batch.clone()).sends;
    assert_eq!(sends, [(To::All, Message::Batch(batch.batch().clone()))]);
    assert_eq!(alone.mempool.remind(alone.now).sends, []);
    alone.now.elapsed += ROUND_TIMEOUT;
    let reminder = Message::Reminder(vec![batch.digest()]);
    assert_eq!(alone.mempool.remind(alone.now).sends, [(To::All, reminder)]);
}

#[test]
fn the_wait_for_a_missing_batch_is_half_a_usual_round_within_limits() {
    for (usual_ms, delay_ms) in [(1, 5), (40, 20), (900, 100)] {
        let mut alone = Alone::new();
        alone.needs.usual_round = Some(Duration::from_millis(usual_ms));
        alone.needs.votable.push(alone.first_block(&[&alone.batch(ValidatorIndex(2), 1, 1)]));
        alone.requests_after(Duration::ZERO);
        assert_eq!(alone.requests_after(Duration::from_millis(delay_ms - 1)), []);
        assert_eq!(alone.requests_after(Duration::from_millis(1)).len(), 1);
    }
}

#[test]
fn a_hidden_parent_is_asked_for_at_once_and_does_not_empty_the_next_block() {
    let mut alone = Alone::new();
    let [ordered, waiting] = [1, 2].map(|_| alone.offered(ValidatorIndex(1), 1, 5));
    let first = alone.validators.block(&alone.validators.epoch.root, Round(1), vec![ordered]);
    _ = alone.mempool.keep(&first);
    let hidden = alone.validators.child(&first.header, 3);
    alone.needs.head = hidden.header.clone();

    let requests = alone.requests_after(Duration::ZERO);
    assert_eq!(requests[0].1, Message::Request(Request::Block(hidden.digest())));
    assert_eq!(alone.mempool.payload(&hidden.header, Round(4)).batches, [waiting]);
}

#[test]
fn a_batch_below_the_prune_height_is_kept_only_if_an_uncommitted_block_lists_it_again() {
    let mut alone = Alone::new();
    let [in_tree, proposed, pruned] = [(); 3].map(|()| alone.offered(ValidatorIndex(1), 1, 5));
    let first = alone.validators.block(alone.mempool.tip(), Round(1), vec![pruned]);
    alone.commit(1, vec![pruned]);
    alone.commit(2, vec![in_tree, proposed]);
    alone.commit(3, Vec::new());
    let child = alone.validators.block(alone.mempool.tip(), Round(4), vec![in_tree]);
    _ = alone.mempool.keep(&child);
    let grandchild = alone.validators.block(&child.header, Round(5), vec![proposed]);
    alone.needs.votable = vec![first, grandchild.clone()];

    let mut records = alone.mempool.raise_prune_height(Height(3), &alone.needs, alone.now).records;
    assert!(matches!(records.pop(), Some(Record::PruneHeight(Height(3)))));
    let kept = records.iter().map(|record| match record {
        Record::KeepBatch(held) => held.header.digest(),
        _ => panic!("it writes something else"),
    });
    assert_eq!(Vec::from_iter(kept), [in_tree, proposed]);
    for block in [child, grandchild] {
        assert_eq!(alone.mempool.availability(&block), Availability::Whole);
    }
}

#[test]
fn an_observer_lets_go_of_a_peers_offer_that_nobody_orders_and_a_validator_does_not() {
    const OBSERVER: ValidatorIndex = ValidatorIndex(4);
    for (me, is_dropped) in [(ME, false), (OBSERVER, true)] {
        let mut alone = Alone::new();
        let saved = Saved::<VotingState>::fresh(&alone.validators.genesis);
        alone.mempool = Mempool::new(public(me), Timing::default(), saved, START);
        let own = alone.batch(me, 1, 1);
        _ = alone.mempool.offer(own);
        let [unlisted, listed] = [(); 2].map(|()| alone.offered(ValidatorIndex(1), 1, 5));
        let block = alone.validators.block(alone.mempool.tip(), Round(1), vec![listed]);
        _ = alone.mempool.keep(&block);

        let mut drops = Vec::new();
        for second in 1..=120 {
            alone.wait(Duration::from_secs(1));
            for record in alone.mempool.sweep(&alone.needs, alone.now).records {
                assert!(second >= 30);
                drops.push(matches!(record, Record::DropBatch(digest) if digest == unlisted));
            }
        }
        assert_eq!(drops, Vec::from_iter(is_dropped.then_some(true)));
        assert_eq!(alone.mempool.uncommitted_batches(), 3 - drops.len());
    }
}
