//! What each block delivers, whatever the index has in memory and however it came to be.

use std::{fs, io};

use bytes::Bytes;
use suprabft_chain::{Height, TxId};
use suprabft_storage::{DeliveredBlock, Index};

use crate::support::{Fixture, SECOND};

/// The transactions of each block, joined by spaces.
fn deliver_rest(chain: &Fixture, index: &Index, last: Height) -> Vec<String> {
    let mut blocks = Vec::new();
    while index.height() < last {
        let delivered = index.deliver_next(&chain.store).unwrap().transactions(&chain.store);
        blocks.push(words(delivered.unwrap()));
    }
    blocks
}

/// What the blocks above the index's height would deliver, if none of them had committed yet.
fn preview_rest(chain: &Fixture, index: &Index, last: Height) -> Vec<String> {
    let (mut previews, mut blocks) = (Vec::new(), Vec::new());
    for height in (index.height().0 + 1..=last.0).map(Height) {
        let block = chain.store.block_at(height).unwrap().block;
        let rule = chain.store.epoch_of(&block.header, None).unwrap().replay_rule(&block.header);
        let (block, bodies) = DeliveredBlock::uncommitted(&chain.store, block).unwrap().unwrap();
        let ancestors = Vec::from_iter(&previews);
        let preview = index.preview(index.height(), &ancestors, block, &rule).unwrap().unwrap();
        blocks.push(words(preview.block.transactions_in(&bodies)));
        previews.push(preview);
    }
    blocks
}

fn words(transactions: Vec<(TxId, Bytes)>) -> String {
    let words = transactions.into_iter().map(|(_, data)| data.to_vec());
    String::from_utf8(Vec::from_iter(words).join(&b' ')).unwrap()
}

/// Also before the blocks commit, and with a kill, a backup and a snapshot that each leave the index at any height.
#[track_caller]
fn assert_delivers(chain: &Fixture, expected: &[&str]) {
    let tip = chain.store.tip().unwrap().height;
    for stop in (1..=tip.0).map(Height) {
        let name = format!("index-{stop}");
        let index = chain.index(&name);
        let mut blocks = deliver_rest(chain, &index, stop.minus(1));
        assert_eq!(preview_rest(chain, &index, tip), expected[blocks.len()..], "preview at {stop}");
        index.flush().unwrap();
        let export = index.export_at(stop).unwrap().unwrap();
        blocks.extend(deliver_rest(chain, &index, stop));
        index.flush().unwrap();
        let before = blocks.len();
        index.checkpoint(&chain.path(&format!("{name}-copy"))).unwrap();
        blocks.extend(deliver_rest(chain, &index, tip));
        assert_eq!(blocks, expected);

        let copy = chain.index(&format!("{name}-copy"));
        assert_eq!(deliver_rest(chain, &copy, tip), expected[before..], "backup at {stop}");

        let block = chain.store.block_at(stop).unwrap().block.header;
        let epoch = chain.store.epoch_of(&block, None).unwrap();
        let items = export.recv().unwrap().into_items().map(|it| it.map_err(io::Error::other));
        chain.index(&format!("{name}-joined")).restore(&block, &epoch, items).unwrap();
        let joined = chain.index(&format!("{name}-joined"));
        assert_eq!(deliver_rest(chain, &joined, tip), expected[before..], "snapshot at {stop}");

        // It has written none of those blocks, but has its notes of them.
        drop(copy);
        let restarted = chain.index(&format!("{name}-copy"));
        assert_eq!(deliver_rest(chain, &restarted, tip), expected[before..], "kill at {stop}");
    }
}

/// A block at this time, with one batch that was sealed just before.
fn send(chain: &mut Fixture, time: u64, words: &[&str]) {
    let batch = chain.batch(time - 1, words);
    chain.commit(time, &[&batch]);
}

#[test]
fn a_batch_that_is_listed_again_delivers_nothing() {
    let mut chain = Fixture::new(None);
    let (old, new) = (chain.batch(1, &["a", "b"]), chain.batch(1, &["b", "c", "c"]));
    chain.commit(2, &[&old]);
    chain.commit(1000 * SECOND, &[&old, &new]);
    assert_delivers(&chain, &["a b", "c"]);
}

#[test]
fn an_id_is_a_repeat_until_the_last_microsecond_of_the_window_and_a_repeat_does_not_extend_it() {
    let mut chain = Fixture::new(Some(10));
    for time in [100 * SECOND, 110 * SECOND - 1, 110 * SECOND, 110 * SECOND + 1] {
        send(&mut chain, time, &["a", "a"]);
    }
    assert_delivers(&chain, &["a", "", "a", ""]);
}

#[test]
fn a_batch_delivers_nothing_from_half_the_window_on_and_takes_nothing_from_a_later_one() {
    let mut chain = Fixture::new(Some(10));
    let (late, timely) = (chain.batch(100 * SECOND, &["a"]), chain.batch(100 * SECOND + 1, &["b"]));
    let again = chain.batch(104 * SECOND, &["a"]);
    chain.commit(105 * SECOND, &[&late, &timely, &again]);
    chain.commit(200 * SECOND, &[&late, &timely, &again]);
    assert_delivers(&chain, &["b a", ""]);
}

#[test]
fn a_batch_of_repeats_that_is_listed_again_delivers_those_that_are_forgotten_by_then() {
    let mut chain = Fixture::new(Some(10));
    send(&mut chain, 100 * SECOND, &["a"]);
    let repeat = chain.batch(109 * SECOND, &["a", "b"]);
    chain.commit(109 * SECOND, &[&repeat]);
    chain.commit(111 * SECOND, &[&repeat]);
    assert_delivers(&chain, &["a", "b", "a"]);
}

#[test]
fn a_first_window_runs_from_its_epoch_and_a_longer_one_brings_nothing_back() {
    let mut chain = Fixture::new(None);
    send(&mut chain, SECOND, &["a", "b"]);
    chain.change_window(100 * SECOND, Some(10));
    send(&mut chain, 110 * SECOND - 1, &["a", "c"]);
    send(&mut chain, 110 * SECOND, &["a"]);
    chain.change_window(111 * SECOND, None);
    send(&mut chain, 1000 * SECOND, &["a", "b", "c"]);
    send(&mut chain, 9000 * SECOND, &["a", "b", "c"]);
    assert_delivers(&chain, &["a b", "", "c", "a", "", "b", ""]);
}

#[test]
fn a_block_that_is_dated_long_before_a_batch_does_not_deliver_it() {
    let mut chain = Fixture::new(Some(8));
    let (early, timely) =
        (chain.batch(101 * SECOND, &["a"]), chain.batch(101 * SECOND - 1, &["b"]));
    chain.commit(100 * SECOND, &[&early, &timely]);
    assert_delivers(&chain, &["b"]);
}

#[test]
fn a_shorter_window_lets_older_batches_commit_before_it_forgets_and_then_no_more() {
    let mut chain = Fixture::new(Some(1000));
    send(&mut chain, 1000 * SECOND, &["a"]);
    let under_way = chain.batch(1100 * SECOND, &["a", "b"]);
    let from_a_laggard = chain.batch(1105 * SECOND, &["a"]);
    chain.change_window(1100 * SECOND, Some(10));
    chain.commit(1105 * SECOND - 1, &[&under_way]);
    chain.commit(1105 * SECOND, &[&from_a_laggard]);
    send(&mut chain, 1106 * SECOND, &["a", "b"]);
    assert_delivers(&chain, &["a", "", "b", "", "a"]);
}

#[test]
fn only_its_own_note_spares_a_block_the_look_ups() {
    let chain_of = |time: u64, first: &str| {
        let mut chain = Fixture::new(None);
        send(&mut chain, time, &[first]);
        send(&mut chain, time + 1, &["a"]);
        chain
    };
    let noted = chain_of(100, "b");
    assert_eq!(deliver_rest(&noted, &noted.index("index"), Height(2)), ["b", "a"]);
    // These headers do not cover the batches, so at the same times they are the same blocks.
    for (time, expected) in [(100, ["a", "a"]), (200, ["a", ""])] {
        let chain = chain_of(time, "a");
        drop(chain.index("index"));
        fs::copy(noted.path("index/novel"), chain.path("index/novel")).unwrap();
        assert_eq!(deliver_rest(&chain, &chain.index("index"), Height(2)), expected);
    }
}

#[test]
fn under_a_window_the_index_stops_growing() {
    const IDS_PER_BLOCK: u64 = 2000;
    const BLOCKS: u64 = 100;
    let mut chain = Fixture::new(Some(2));
    let index = chain.index("index");
    for block in 1..=BLOCKS {
        let ids = block * IDS_PER_BLOCK..(block + 1) * IDS_PER_BLOCK;
        let batch = chain.batch(block * SECOND, &Vec::from_iter(ids.map(u64::to_be_bytes)));
        chain.commit(block * SECOND, &[&batch]);
        index.deliver_next(&chain.store).unwrap();
        index.flush().unwrap();
    }
    let id_in = |block: u64| TxId::of(&(block * IDS_PER_BLOCK).to_be_bytes());
    assert!(index.position(&id_in(BLOCKS - 1)).unwrap().is_some());
    assert!(index.position(&id_in(BLOCKS - 2)).unwrap().is_none());
    drop(index);
    let files = fs::read_dir(chain.path("index")).unwrap().flatten();
    let tables = files.filter(|file| file.path().extension().is_some_and(|kind| kind == "sst"));
    let bytes: u64 = tables.map(|file| file.metadata().unwrap().len()).sum();
    assert_eq!(fs::metadata(chain.path("index/novel.old")).unwrap().len(), 32);
    assert!(bytes < BLOCKS * IDS_PER_BLOCK * 32 / 2, "the tables have {bytes} bytes");
}
