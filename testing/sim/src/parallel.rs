//! Independent runs, on all cores.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

/// Calls `work` with each number below `count`. A thread stops once its call returns false.
pub fn for_each_number(count: u64, work: impl Fn(u64) -> bool + Sync) {
    let next = AtomicU64::new(0);
    let work_on = || loop {
        let number = next.fetch_add(1, Relaxed);
        if number >= count || !work(number) {
            return;
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work_on);
        }
    });
}
