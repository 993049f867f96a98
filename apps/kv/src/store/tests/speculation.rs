//! Blocks that are executed before they commit, and some that never do.

use std::collections::VecDeque;

use fastrand::Rng;
use suprabft_application::{Application, Block, Transaction};
use suprabft_chain::{BLOCK_VERSION, Parameters, TxId};

use super::{Bench, MICROS_PER_BLOCK, draw};

fn draw_block(height: u64, random: &mut Rng) -> Block {
    let mut block = Block::default();
    (block.height, block.time) =
        (height, height * MICROS_PER_BLOCK + random.u64(..MICROS_PER_BLOCK));
    for _ in 0..random.u8(..6) {
        let data = draw(random).with_nonce([0; 16]);
        block.transactions.push(Transaction::new(TxId::of(&data), data));
    }
    block
}

#[test]
fn a_store_that_speculates_answers_shows_and_stores_what_one_that_waits_does() {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let (mut waiting, mut eager) = (Bench::new(), Bench::new());
        let mut pending = VecDeque::new();
        let mut committed = 0;
        for _ in 0..600 {
            match random.u8(..20) {
                0..9 if pending.len() < 4 => {
                    let block = draw_block(committed + pending.len() as u64 + 1, &mut random);
                    eager.store().choose_rules(BLOCK_VERSION, &Parameters::default());
                    let outcomes = eager.store().speculate(&block).unwrap();
                    pending.push_back((block, outcomes, eager.store().summary()));
                }
                0..16 => {
                    let Some((block, outcomes, summary)) = pending.pop_front() else { continue };
                    eager.store().confirm();
                    waiting.store().choose_rules(BLOCK_VERSION, &Parameters::default());
                    assert_eq!(waiting.store().execute(&block).unwrap(), outcomes);
                    assert_eq!(waiting.store().summary(), summary);
                    committed += 1;
                }
                16 | 17 => assert_eq!(eager.snapshot(), waiting.snapshot()),
                18 => {
                    eager.store().discard();
                    pending.clear();
                }
                _ => {
                    eager.restart();
                    waiting.restart();
                    pending.clear();
                    assert_eq!(eager.store().applied_height(), committed);
                }
            }
            // Not at each step, since a read applies the confirmed blocks.
            if random.u8(..3) == 0 {
                assert_eq!(eager.all(3), waiting.all(3));
            }
        }
        assert!(committed > 100);
    }
}
