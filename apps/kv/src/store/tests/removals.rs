//! What removed keys cost later requests, counted in the tombstones that RocksDB steps over.

use std::{
    thread,
    time::{Duration, Instant},
};

use rocksdb::{
    PerfContext, PerfMetric,
    perf::{PerfStatsLevel, set_perf_stats},
};
use suprabft_application::Application;

use super::Bench;
use crate::{Command, Operation, Request, Txn};

const KEYS: u64 = 20_000;

fn key(number: u64) -> String {
    format!("q/{number:08}")
}

/// A store with `p/a` and `r/a`, in which many keys under `q/` have been put and then removed.
fn emptied_queue(compacts: bool, is_put_stored: bool) -> Bench {
    let mut bench = Bench::new();
    if !compacts {
        bench.store().database.set_option("disable_auto_compactions", "true").unwrap();
    }
    let ttl = Some(Duration::from_secs(3600));
    let put = |key: String| Request::of(Command::Put(key.into(), "v".into()), ttl);
    bench.execute(&Vec::from_iter((0..KEYS).map(key).map(put)));
    if is_put_stored {
        bench.store().commit().unwrap();
        bench.store().database.flush().unwrap();
    }
    let delete = |key: String| Request::of(Command::Delete(key.into()), None);
    bench.execute(&Vec::from_iter((0..KEYS).map(key).map(delete)));
    bench.execute(&[put("p/a".into()), put("r/a".into())]);
    bench.store().commit().unwrap();
    bench
}

fn tombstones_passed(work: impl FnOnce()) -> u64 {
    set_perf_stats(PerfStatsLevel::EnableCount);
    let mut counters = PerfContext::default();
    counters.reset();
    work();
    counters.metric(PerfMetric::InternalDeleteSkippedCount)
}

fn list(bench: &mut Bench, prefix: &'static str, after: Option<String>) -> usize {
    let listing = Operation::list(prefix, after.map(Into::into), 10);
    bench.transact(Txn::new().then(listing)).unwrap()[0].len()
}

#[test]
fn a_listing_passes_no_tombstone_outside_its_prefix() {
    let mut bench = emptied_queue(false, true);
    for (prefix, keys) in [("p/", 1), ("config/", 0), ("r/", 1)] {
        assert_eq!(tombstones_passed(|| assert_eq!(list(&mut bench, prefix, None), keys)), 0);
    }
}

#[test]
fn listings_pass_each_tombstone_once_wherever_they_begin() {
    let mut bench = emptied_queue(false, true);
    let passed = tombstones_passed(|| {
        for step in (0..10).rev().chain(0..10) {
            assert_eq!(list(&mut bench, "q/", Some(key(step * KEYS / 10))), 0);
        }
        assert_eq!(list(&mut bench, "", None), 2);
    });
    assert!((KEYS..2 * KEYS).contains(&passed), "{passed}");
}

#[test]
fn a_short_lease_passes_no_tombstone_of_a_long_one() {
    let mut bench = emptied_queue(false, true);
    let passed = tombstones_passed(|| {
        let lock = Operation::put_for("lock", "me", Duration::from_millis(1));
        bench.transact(Txn::new().then(lock)).unwrap();
        assert_eq!(list(&mut bench, "lock", None), 0);
    });
    assert_eq!(passed, 0);
}

#[test]
fn tombstones_are_compacted_away_although_nothing_more_is_written() {
    for is_put_stored in [true, false] {
        let mut bench = emptied_queue(true, is_put_stored);
        let began = Instant::now();
        while tombstones_passed(|| assert_eq!(list(&mut bench, "q/", None), 0)) > 0 {
            assert!(began.elapsed() < Duration::from_secs(60), "the tombstones stay");
            thread::sleep(Duration::from_millis(20));
            bench.store().commit().unwrap();
        }
    }
}
