//! How authors share a block, and how much work a block may bring.

use suprabft_chain::{
    BatchDigest, Height, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, Record, Round, ValidatorIndex,
};
use suprabft_consensus::{
    Availability, Blocks,
    mempool::{MAX_UNDELIVERED, Message},
};

use super::alone::Alone;

const HONEST: ValidatorIndex = ValidatorIndex(1);
const GREEDY: ValidatorIndex = ValidatorIndex(3);
const DUST: u32 = MAX_BATCH_TRANSACTIONS as u32;
/// So many batches of dust are all that a block may have.
const FITTING_DUST: usize = MAX_UNDELIVERED as usize / MAX_BATCH_TRANSACTIONS;

fn offer(
    alone: &mut Alone,
    author: ValidatorIndex,
    batches: usize,
    count: u32,
    size: u32,
) -> Vec<BatchDigest> {
    (0..batches).map(|_| alone.offered(author, count, size)).collect()
}

fn dust(alone: &mut Alone, batches: usize) -> Vec<BatchDigest> {
    offer(alone, GREEDY, batches, DUST, 5 * DUST)
}

fn count_in(listed: &[BatchDigest], batches: &[BatchDigest]) -> usize {
    batches.iter().filter(|digest| listed.contains(digest)).count()
}

#[test]
fn an_author_of_the_largest_batches_gets_no_more_of_a_full_block_than_its_weight() {
    for (weights, large_listed) in [([1, 1, 1, 1], 4), ([1, 3, 1, 1], 2)] {
        let mut alone = Alone::weighted(weights);
        let large = offer(&mut alone, GREEDY, 8, 2, MAX_BATCH_BYTES as u32);
        let small = offer(&mut alone, HONEST, 256, 2, MAX_BATCH_BYTES as u32 / 32);
        let listed = alone.listing();
        assert_eq!(count_in(&listed, &large), large_listed);
        assert_eq!(count_in(&listed, &small), 32 * (8 - large_listed));
    }
}

#[test]
fn tiny_transactions_are_charged_to_their_authors_quota() {
    let mut alone = Alone::new();
    dust(&mut alone, 61);
    let batch = alone.hollow(GREEDY, DUST, 5 * DUST);
    let records = alone.receive(GREEDY, Message::Batch(batch)).records;
    assert!(!matches!(records[..], [Record::Batch(..)]), "5 MB of bytes count as 128 MiB");
}

#[test]
fn an_author_with_its_share_undelivered_waits_while_the_others_go_on() {
    let mut alone = Alone::new();
    let flood = dust(&mut alone, 8);
    alone.commit(1, flood[..3].to_vec());
    let honest = alone.offered(HONEST, 1, 5);
    assert_eq!(alone.listing(), [honest]);
    alone.mempool.on_delivered(Height(1));
    assert_eq!(count_in(&alone.listing(), &flood), 2);
}

#[test]
fn a_block_is_heavy_with_too_many_transactions_even_if_they_have_committed() {
    let mut alone = Alone::new();
    let flood = dust(&mut alone, FITTING_DUST + 1);
    alone.commit(1, flood.clone());
    alone.mempool.on_delivered(Height(1));
    for (batches, expected) in [(&flood[1..], Availability::Whole), (&flood, Availability::Heavy)] {
        let block = alone.validators.block(alone.mempool.tip(), Round(3), batches.to_vec());
        assert_eq!(alone.mempool.availability(&block), expected);
    }
}

#[test]
fn what_a_leader_has_left_undelivered_counts_against_its_next_block_and_nobody_elses() {
    let mut alone = Alone::new();
    let flood = dust(&mut alone, FITTING_DUST + 1);
    alone.commit(3, flood[1..].to_vec());
    let block = |round| alone.validators.block(alone.mempool.tip(), Round(round), vec![flood[0]]);
    let (anothers, its_own) = (block(5), block(7));
    assert_eq!(alone.mempool.availability(&anothers), Availability::Whole);
    assert_eq!(alone.mempool.availability(&its_own), Availability::Heavy);
    alone.mempool.on_delivered(Height(1));
    assert_eq!(alone.mempool.availability(&its_own), Availability::Whole);
}

#[test]
fn what_piles_up_behind_a_catch_up_makes_no_block_heavy() {
    let mut alone = Alone::new();
    let flood = dust(&mut alone, FITTING_DUST + 1);
    let run = alone.validators.run_without_commit(70);
    alone.mempool.on_decision(alone.proof(&run[0]));
    alone.mempool.on_decision(alone.proof(&run[69]));
    _ = alone.mempool.keep(&run[0]);
    assert!(alone.mempool.commit().is_some());
    for round in 4..12 {
        alone.commit(round, Vec::new());
    }

    alone.commit(15, flood[1..].to_vec());
    let next = alone.validators.block(alone.mempool.tip(), Round(19), vec![flood[0]]);
    assert_eq!(alone.mempool.availability(&next), Availability::Whole);
}
