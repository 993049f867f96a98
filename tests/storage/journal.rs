//! Writes that are torn or damaged, and segments that are packed.

use std::{fs, path::Path};

use bytes::Bytes;
use suprabft_chain::{
    Archive, Disk, Durability, HashedBatch, Header, HeaderFields, Height, Record,
};
use suprabft_storage::{Database, Error, SegmentLimits, Store, StoreWatch};

use crate::support::{Fixture, scratch, segments};

fn length(chain: &Fixture) -> usize {
    fs::metadata(segments(&chain.path("chain")).pop().unwrap()).unwrap().len() as usize
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

#[track_caller]
fn assert_has(store: &Store, batch: &HashedBatch) {
    assert_eq!(store.batch(&batch.digest()).unwrap().as_ref(), Some(batch.batch()));
}

#[test]
fn a_write_that_is_torn_at_any_place_leaves_all_before_it_and_nothing_of_itself() {
    let mut chain = Fixture::new(None);
    let first = chain.batch(1, &["a"]);
    chain.commit(1, &[&first]);
    let synced = length(&chain);
    let second = chain.batch(2, &["b"]);
    let with_batch = length(&chain);
    chain.commit(2, &[&second]);
    let whole = length(&chain);

    let places = (synced..whole).step_by(11).chain([with_batch - 1, with_batch, whole - 1]);
    for (place, leaves_zeros) in places.zip([false, true].into_iter().cycle()) {
        let copy = chain.killed_copy();
        edit(&segments(&copy)[0], |bytes| {
            bytes.truncate(place);
            if leaves_zeros && place < whole - 8 {
                bytes.resize(whole + 100, 0);
            }
        });
        for _restart in 0..2 {
            let mut store = &Store::open(&copy, &chain.genesis).unwrap();
            assert_eq!(store.tip().unwrap().height, Height(1), "torn at {place}");
            assert_has(store, &first);
            // The end of that write may be zeros anyway.
            if place >= with_batch {
                assert_has(store, &second);
            } else if place < with_batch - 8 {
                assert_eq!(store.batch(&second.digest()).unwrap(), None, "torn at {place}");
            }
            store.write(&[], Some(&7_u8), Durability::Synced).unwrap();
        }
    }
}

#[test]
fn a_hole_among_the_writes_since_the_last_sync_is_a_power_cut_and_one_before_them_is_damage() {
    let mut chain = Fixture::new(None);
    let start = length(&chain);
    let first = chain.batch(1, &["a"]);
    chain.commit(1, &[&first]);
    let synced = length(&chain);
    let lost = chain.batch(2, &["b"]);
    let end_of_lost = length(&chain);
    chain.batch(3, &["c"]);

    for place in (start..end_of_lost).step_by(13) {
        let copy = chain.killed_copy();
        edit(&segments(&copy)[0], |bytes| bytes[place] ^= 1);
        match Store::open(&copy, &chain.genesis) {
            Ok(store) => {
                assert!(place >= synced, "damage at {place} is taken for a torn write");
                assert!(store.torn_segment().is_some());
                assert_eq!(store.tip().unwrap().height, Height(1));
                assert_eq!(store.batch(&lost.digest()).unwrap(), None);
            }
            Err(Error::DamagedJournal(damage)) => {
                assert!(place < synced, "a torn write at {place} is taken for damage");
                damage.cut().unwrap();
                assert_eq!(Store::open(&copy, &chain.genesis).unwrap().tip().unwrap().height.0, 0);
            }
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn a_batch_that_is_damaged_in_an_older_segment_gives_an_error_and_never_other_bytes() {
    let mut chain = Fixture::new(None);
    chain.use_tiny_segments();
    let batch = chain.batch(1, &[[b'.'; 100]]);
    chain.commit(1, &[&batch]);
    chain.commit(2, &[]);
    let copy = chain.killed_copy();
    let dots = |bytes: &[u8]| bytes.windows(100).position(|window| window == [b'.'; 100]);
    let holder = segments(&copy).into_iter().find(|it| dots(&fs::read(it).unwrap()).is_some());
    edit(&holder.unwrap(), |bytes| {
        let place = dots(bytes).unwrap();
        bytes[place] ^= 1;
    });
    let store = Store::open(&copy, &chain.genesis).unwrap();
    assert_eq!(store.tip().unwrap().height, Height(2));
    assert!(matches!(store.batch(&batch.digest()), Err(Error::Damaged { .. })));
}

#[test]
fn a_journal_whose_database_is_gone_is_left_alone() {
    let mut chain = Fixture::new(None);
    let batch = chain.batch(1, &["a"]);
    chain.commit(1, &[&batch]);
    let copy = chain.killed_copy();
    for file in fs::read_dir(&copy).unwrap() {
        _ = fs::remove_file(file.unwrap().path());
    }
    assert!(matches!(Store::open(&copy, &chain.genesis), Err(Error::Damaged { .. })));
    assert_eq!(fs::read(&segments(&copy)[0]).unwrap().len(), length(&chain));
}

#[test]
fn a_store_whose_journal_is_replaced_under_it_opens_again_as_of_that_journal() {
    let folder = scratch();
    let mut chain = Fixture::open(folder.path(), None);
    chain.commit(1, &[]);
    let (segment, copy) = (segments(&chain.path("chain")).remove(0), chain.path("older"));
    fs::copy(&segment, &copy).unwrap();
    fs::rename(&copy, &segment).unwrap();
    chain.commit(2, &[]);
    drop(chain);
    assert_eq!(Fixture::open(folder.path(), None).store.tip().unwrap().height, Height(1));
}

#[test]
fn a_segment_that_is_mostly_votes_is_packed_and_still_has_its_batches() {
    let mut chain = Fixture::new(None);
    let state = Bytes::from(vec![0; 1 << 20]);
    let mut batches = Vec::new();
    for number in 1..=40_u64 {
        let batch = chain.batch(number, &[number.to_string()]);
        (&chain.store).write(&[], Some(&state), Durability::Buffered).unwrap();
        chain.commit(number, &[&batch]);
        batches.push(batch);
    }
    let unpacked = chain.path("unpacked");
    fs::rename(chain.killed_copy(), &unpacked).unwrap();
    chain.pack();
    let files = segments(&chain.path("chain"));
    assert_eq!(files.len(), 2);
    assert!(fs::metadata(&files[0]).unwrap().len() < 20_000);

    // As if it was killed while it wrote the packed file, and then again before the other went.
    let journal = unpacked.join(suprabft_storage::JOURNAL);
    fs::write(journal.join("packing.tmp"), "torn").unwrap();
    let interrupted = Store::open(&unpacked, &chain.genesis).unwrap();
    assert_has(&interrupted, &batches[0]);
    fs::copy(&files[0], journal.join(files[0].file_name().unwrap())).unwrap();
    while !interrupted.pack_segment().unwrap() {}
    assert!(!journal.join("000000001.frames").exists());

    chain.store.checkpoint(&chain.path("backup")).unwrap();
    let backup = Database::open_read_only(&chain.path("backup")).unwrap();
    let backup = Store::of_copy(backup, &chain.genesis).unwrap();
    let restarted = Store::open(&chain.killed_copy(), &chain.genesis).unwrap();
    for store in [&chain.store, &backup, &restarted, &interrupted] {
        for batch in &batches {
            assert_has(store, batch);
        }
    }
}

#[test]
fn zeros_that_await_small_writes_are_no_torn_write_and_do_not_outlast_their_segment() {
    let mut chain = Fixture::new(None);
    for time in 1..=100 {
        chain.commit(time, &[]);
    }
    let with_zeros = length(&chain);
    let batch = chain.batch(101, &["a"]);
    chain.commit(101, &[&batch]);
    assert_eq!(length(&chain), with_zeros);
    let assert_opens_at = |chain: &Fixture, height| {
        let store = Store::open(&chain.killed_copy(), &chain.genesis).unwrap();
        assert_eq!((store.tip().unwrap().height, store.torn_segment()), (Height(height), None));
        assert_has(&store, &batch);
    };
    assert_opens_at(&chain, 101);

    chain.use_tiny_segments();
    chain.commit(102, &[]);
    let sealed = fs::metadata(&segments(&chain.path("chain"))[0]).unwrap();
    assert!(sealed.len() < with_zeros as u64 / 2);
    assert_opens_at(&chain, 102);
}

#[test]
fn a_segment_that_is_cut_short_under_the_store_is_not_written_on() {
    let mut chain = Fixture::new(None);
    chain.commit(1, &[]);
    edit(&segments(&chain.path("chain"))[0], |bytes| bytes.truncate(10));
    assert!((&chain.store).write(&[], Some(&7_u8), Durability::Synced).is_err());
    assert_eq!(length(&chain), 10);
}

#[test]
fn an_older_copy_of_the_newest_segment_is_noticed_though_zeros_make_it_as_long() {
    let folder = scratch();
    let mut chain = Fixture::open(folder.path(), None);
    for time in 1..=100 {
        chain.commit(time, &[]);
    }
    let segment = segments(&chain.path("chain")).remove(0);
    let older = fs::read(&segment).unwrap();
    // A frame may well end in zeros.
    (&chain.store).write(&[], Some(&[0_u8; 100]), Durability::Synced).unwrap();
    assert_eq!(length(&chain), older.len());
    let mut watch = StoreWatch::default();
    assert_eq!(watch.check(&chain.store), Ok(()));

    fs::write(&segment, &older).unwrap();
    assert!(watch.check(&chain.store).unwrap_err().contains("cut short or replaced"));
    let (path, genesis) = (chain.path("chain"), chain.genesis.clone());
    drop(chain);
    assert!(matches!(Store::open(&path, &genesis), Err(Error::Damaged { .. })));
}

#[test]
fn large_and_small_batches_read_the_same_from_memory_and_from_the_disk() {
    // Not in memory, so that the large ones are written past the page cache.
    let folder = tempfile::tempdir().unwrap();
    let mut chain = Fixture::open(folder.path(), None);
    chain.store.limit_segments(SegmentLimits { bytes: 2 << 20, ..SegmentLimits::default() });
    let mut batches = Vec::new();
    // A row of small ones brings zeros, which the next large ones meet.
    let sizes = (0..24).map(|step| 120_000 + step * 5003).chain([10; 40]).chain([200_001; 4]);
    for (time, size) in (1..).zip(sizes) {
        let data = Vec::from_iter((0..size).map(|at| (at % 251 + time) as u8));
        let batch = chain.batch(time, &[data]);
        assert_has(&chain.store, &batch);
        chain.commit(time, &[&batch]);
        batches.push(batch);
    }
    let restarted = Store::open(&chain.killed_copy(), &chain.genesis).unwrap();
    assert_eq!(restarted.torn_segment(), None);
    for batch in &batches {
        assert_has(&chain.store, batch);
        assert_has(&restarted, batch);
    }
}

#[test]
fn every_read_sees_a_write_as_soon_as_it_is_synced_and_none_of_the_chain_before() {
    let mut chain = Fixture::new(None);
    for time in 1..=200 {
        chain.commit(time, &[]);
        let mut committed = chain.store.block_at(Height(time)).unwrap();
        assert_eq!(chain.store.height_of(&committed.block.digest()).unwrap(), Some(Height(time)));
        if time % 90 == 0 {
            assert_eq!(chain.store.tip().unwrap(), committed.block.header);
        }
        let fields = HeaderFields::clone(&committed.block.header);
        committed.block.header = Header::new(HeaderFields { height: Height(time + 1), ..fields });
        chain.write(&[Record::Commit(committed)], Durability::Buffered);
        assert!(chain.store.committed(Height(time + 1)).unwrap().is_none());
    }
}
