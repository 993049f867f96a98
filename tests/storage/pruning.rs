//! What goes when the prune height rises, and what must stay.

use std::{fs, path::Path, thread};

use suprabft_chain::{
    Act, Archive, Durability, Epoch, Evidence, Exhibit, HashedBatch, Height, HeldBatch, Kind,
    Origin, Record, moonshot,
};
use suprabft_crypto::{PublicKey, Signature};
use suprabft_storage::{
    BlockResults, Database, Error, Results, SegmentLimits, Store, StoredOutcome,
};

use crate::support::{Fixture, segments};

/// With a segment for each write, and so two for a block.
fn fine_grained() -> Fixture {
    let chain = Fixture::new(None);
    chain.use_tiny_segments();
    chain
}

fn grow(chain: &mut Fixture, blocks: u64) -> Vec<HashedBatch> {
    let first = chain.store.tip().unwrap().height.0 + 1;
    let commit = |number: u64| {
        let batch = chain.batch(number, &[number.to_string()]);
        chain.commit(number, &[&batch]);
        batch
    };
    (first..first + blocks).map(commit).collect()
}

fn has(store: &Store, batch: &HashedBatch) -> bool {
    store.batch(&batch.digest()).unwrap().inspect(|it| assert_eq!(it, batch.batch())).is_some()
}

/// Without its folders.
fn bytes_in(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).unwrap().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

#[test]
fn blocks_batches_and_segments_go_but_epoch_proofs_stay() {
    let mut chain = fine_grained();
    chain.change_window(1, None);
    let proof = chain.store.epoch_proof(Epoch(0)).unwrap().unwrap();
    let batches = grow(&mut chain, 299);
    chain.store.limit_segments(SegmentLimits::default());
    chain.prune(291);

    assert!(segments(&chain.path("chain")).len() < 25);
    let restarted = Store::open(&chain.killed_copy(), &chain.genesis).unwrap();
    for store in [&chain.store, &restarted] {
        assert_eq!(store.earliest(), Height(291));
        for (height, batch) in (2..).zip(&batches) {
            assert_eq!(has(store, batch), height >= 291, "the batch of block {height}");
            assert_eq!(store.committed(Height(height)).unwrap().is_some(), height >= 290);
        }
        assert_eq!(store.segment(Height(290)).unwrap(), None);
        assert_eq!(store.epoch_proof(Epoch(0)).unwrap().as_ref(), Some(&proof));
    }
}

#[test]
fn a_batch_that_waits_or_is_listed_again_stays_and_holds_up_no_segment() {
    let mut chain = fine_grained();
    let waiting = chain.batch(1, &["waiting"]);
    let old = grow(&mut chain, 60);
    chain.commit(61, &[&old[0]]);
    let spared = HeldBatch { header: old[1].batch().header, origin: Origin::Fetched };
    chain.write(&[Record::KeepBatch(spared)], Durability::Buffered);
    chain.store.limit_segments(SegmentLimits::default());
    chain.prune(61);

    assert!(segments(&chain.path("chain")).len() < 10);
    let kept = [&waiting, &old[0], &old[1], &old[2]];
    assert_eq!(kept.map(|batch| has(&chain.store, batch)), [true, true, true, false]);
    let drops = kept.map(|batch| Record::DropBatch(batch.digest()));
    chain.write(&drops, Durability::Synced);
    assert_eq!(kept.map(|batch| has(&chain.store, batch)), [false, true, false, false]);
}

#[test]
fn the_batches_of_a_backlog_are_not_moved_and_their_space_goes_with_their_block() {
    let mut chain = fine_grained();
    let backlog = Vec::from_iter((1..=4).map(|number| chain.batch(1, &[vec![number; 100_000]])));
    for (time, batch) in (1..).zip(&backlog) {
        chain.commit(time, &[batch]);
    }
    grow(&mut chain, 5);
    for prune_height in 2..=5 {
        chain.prune(prune_height);
    }
    let sizes = segments(&chain.path("chain")).into_iter().map(|it| it.metadata().unwrap().len());
    assert!(sizes.sum::<u64>() < 100_000);
}

#[test]
fn evidence_goes_with_the_blocks_of_its_round() {
    let mut chain = fine_grained();
    grow(&mut chain, 10);
    for (offender, height) in [(1, 3), (2, 8)] {
        let header = chain.store.block_at(Height(height)).unwrap().block.header;
        let first = Exhibit { kind: Kind::Normal, header, signature: Signature([0; 64]) };
        let offender = PublicKey([offender; 32]);
        let evidence = Evidence::Moonshot(moonshot::Evidence {
            offender,
            act: Act::Prepare,
            second: first.clone(),
            first,
        });
        chain.write(&[Record::Evidence(evidence)], Durability::Synced);
    }
    chain.prune(8);
    let left = chain.store.evidence().unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|it| it.charge().offender)), [PublicKey([2; 32])]);
}

#[test]
fn a_read_that_races_with_pruning_gets_the_whole_block_or_is_told_that_it_is_pruned() {
    const BLOCKS: u64 = 200;
    let mut chain = fine_grained();
    grow(&mut chain, BLOCKS);
    let index = chain.index("index");
    for _ in 0..BLOCKS {
        index.deliver_next(&chain.store).unwrap();
    }
    let store = &chain.store;
    thread::scope(|scope| {
        let pruner =
            scope.spawn(|| (2..BLOCKS).map(|prune_height| chain.prune(prune_height)).count());
        while !pruner.is_finished() {
            let height = store.earliest().max(Height(1));
            match index.delivered(store, height).and_then(|block| block.transactions(store)) {
                Ok(transactions) => assert_eq!(transactions[0].1, height.to_string()),
                Err(error) => assert!(matches!(error, Error::Pruned { .. }), "{error}"),
            }
        }
    });
}

#[test]
fn no_segment_goes_before_the_database_has_flushed_the_prune_height() {
    let mut chain = fine_grained();
    grow(&mut chain, 30);
    for prune_height in [10, 20] {
        chain.prune(prune_height);
        let flushed = Database::open_read_only(&chain.killed_copy()).unwrap();
        assert_eq!(
            Store::of_copy(flushed, &chain.genesis).unwrap().earliest(),
            Height(prune_height)
        );
    }
}

#[test]
fn pruned_outcomes_count_no_longer_and_their_space_returns() {
    const BYTES: u64 = 100_000;
    let chain = Fixture::new(None);
    let path = chain.path("results");
    let results = Results::open(&path, chain.genesis.digest()).unwrap();
    let outcome = StoredOutcome { failed: false, data: vec![1; BYTES as usize].into() };
    for height in 1..=30 {
        results
            .put(Height(height), &BlockResults { entries: vec![(0, outcome.clone())] }, None)
            .unwrap();
    }
    for prune_height in 2..=30 {
        results.prune(Height(prune_height)).unwrap();
        assert!(
            results.bytes_in_use() < (32 - prune_height) * BYTES,
            "at prune height {prune_height}"
        );
    }
    assert!(bytes_in(&path) < 5 * BYTES);
    assert_eq!(results.get(Height(30)).unwrap().get(0), outcome);
}

#[test]
fn a_prune_height_that_passes_no_outcome_writes_nothing() {
    let chain = Fixture::new(None);
    let path = chain.path("results");
    let results = Results::open(&path, chain.genesis.digest()).unwrap();
    let outcome = StoredOutcome { failed: true, data: "no".into() };
    for height in [2, 3, 500] {
        results
            .put(Height(height), &BlockResults { entries: vec![(0, outcome.clone())] }, None)
            .unwrap();
    }
    results.prune(Height(4)).unwrap();
    // RocksDB writes to its other files by itself.
    let logged = || -> u64 {
        let files = std::fs::read_dir(&path).unwrap().map(|file| file.unwrap().path());
        let logs = files.filter(|file| file.extension().is_some_and(|it| it == "log"));
        logs.map(|log| log.metadata().unwrap().len()).sum()
    };
    let before = logged();
    assert!(before > 0);
    for prune_height in 5..=500 {
        results.prune(Height(prune_height)).unwrap();
    }
    assert_eq!(logged(), before);
    assert_eq!(results.get(Height(3)).unwrap(), BlockResults::default());
    assert_eq!(results.get(Height(500)).unwrap().get(0), outcome);
}

#[test]
fn the_records_of_how_far_execution_has_got_do_not_pile_up() {
    let chain = Fixture::new(None);
    let path = chain.path("results");
    let results = Results::open(&path, chain.genesis.digest()).unwrap();
    for height in (1..=30_000).map(Height) {
        results.sync(height).unwrap();
    }
    assert!(bytes_in(&path) < 500_000, "{}", bytes_in(&path));
}

#[test]
fn what_a_start_reads_does_not_grow_with_the_number_of_prunings() {
    let mut chain = fine_grained();
    for prune_height in 1..=1000 {
        grow(&mut chain, 1);
        chain.prune(prune_height);
    }
    let copy = chain.killed_copy();
    let manifest = fs::read_to_string(copy.join("CURRENT")).unwrap();
    let bytes = fs::metadata(copy.join(manifest.trim())).unwrap().len();
    assert!(bytes < 100_000, "{bytes}");
    assert_eq!(Store::open(&copy, &chain.genesis).unwrap().earliest(), Height(1000));
}

#[test]
fn a_start_replays_only_the_last_few_segments_of_an_archive() {
    let mut chain = fine_grained();
    for _ in 0..30 {
        chain.use_tiny_segments();
        grow(&mut chain, 1);
        chain.pack();
    }
    let flushed = Database::open_read_only(&chain.killed_copy()).unwrap();
    assert!(Store::of_copy(flushed, &chain.genesis).unwrap().tip().unwrap().height > Height(20));
}
