//! A kill, and a full disk, before each step of writing, packing, indexing and pruning a chain.

use std::{
    env, panic,
    path::{Path, PathBuf},
    process::{self, Command, Output},
};

use bytes::Bytes;
use suprabft_chain::{Archive, Disk, Durability, Height, TxId};
use suprabft_storage::Index;

use crate::support::{Fixture, scratch, segments};

const BLOCKS: u64 = 6;
const CONFIRMED: &str = "a block is synced";
/// The first segment is so large, and so empty of transactions, that it is packed.
const VOTE_BYTES: usize = 16 << 20;

/// Its one transaction is its height.
fn commit_next(chain: &mut Fixture) {
    let height = chain.store.tip().unwrap().height.next().0;
    let batch = chain.batch(height, &[height.to_string()]);
    chain.commit(height, &[&batch]);
}

/// Leaves only the last block, and packs what it can.
fn tidy(chain: &Fixture, index: &Index) {
    chain.pack();
    index.flush().unwrap();
    chain.prune(index.height().0);
    chain.store.compact_if_due().unwrap();
    chain.use_tiny_segments();
}

#[test]
#[ignore = "the next test runs it, in a process of its own"]
fn victim() {
    let Some(folder) = env::var_os("FAULTS") else { return };
    // Unwinding would close the databases in good order.
    panic::set_hook(Box::new(|failure| {
        eprintln!("{failure}");
        process::exit(1);
    }));
    let mut chain = Fixture::open(Path::new(&folder), None);
    let index = chain.index("index");
    chain.use_tiny_segments();
    let votes = Bytes::from(vec![0; VOTE_BYTES]);
    (&chain.store).write(&[], Some(&votes), Durability::Buffered).unwrap();
    (&chain.store).write(&[], Some(&0_u8), Durability::Synced).unwrap();
    for height in 1..=BLOCKS {
        commit_next(&mut chain);
        println!("{CONFIRMED}");
        index.deliver_next(&chain.store).unwrap();
        if height % 3 == 0 {
            tidy(&chain, &index);
        }
    }
}

fn run_victim(folder: &Path, fault: &str, step: u64) -> Output {
    let binary = PathBuf::from(env!("CARGO_BIN_EXE_suprabft"));
    let mut victim = Command::new(env::current_exe().unwrap());
    victim.args(["interruptions::victim", "--exact", "--ignored", "--nocapture"]);
    victim.env("LD_PRELOAD", binary.with_file_name("examples/libfaulty_system.so"));
    victim.env("FAULTS", folder).env(fault, step.to_string()).output().unwrap()
}

fn assert_goes_on(folder: &Path, confirmed: u64) {
    let mut chain = Fixture::open(folder, None);
    assert!(chain.store.tip().unwrap().height >= Height(confirmed));
    commit_next(&mut chain);
    let (store, index) = (&chain.store, chain.index("index"));
    let tip = store.tip().unwrap().height;
    while index.height() < tip {
        index.deliver_next(store).unwrap();
    }
    for height in (1..=tip.0).map(Height) {
        let data = height.0.to_string();
        let position = index.position(&TxId::of(data.as_bytes())).unwrap();
        assert_eq!(position.map(|position| position.height), Some(height));
        if height >= store.earliest() {
            let block = index.delivered(store, height).unwrap();
            assert_eq!(block.transactions(store).unwrap()[0].1, data);
        }
    }

    // Whatever was left half done, its space returns.
    chain.use_tiny_segments();
    for _ in 0..2 {
        commit_next(&mut chain);
        index.deliver_next(&chain.store).unwrap();
    }
    tidy(&chain, &index);
    let files = segments(&chain.path("chain"));
    let bytes: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!(bytes < 100_000, "{files:?}");
}

#[test]
#[ignore = "long"]
fn a_kill_or_a_full_disk_at_any_step_loses_no_synced_block_and_leaks_no_file() {
    for step in 1.. {
        for fault in ["CRASH_AT", "FULL_AT"] {
            println!("{fault}={step}");
            let folder = scratch();
            let ran = run_victim(folder.path(), fault, step);
            let confirmed = String::from_utf8_lossy(&ran.stdout).matches(CONFIRMED).count();
            assert_goes_on(folder.path(), confirmed as u64);
            let failure = String::from_utf8_lossy(&ran.stderr);
            match (fault, ran.status.code()) {
                ("CRASH_AT", Some(0)) => return assert!(step > 100, "the faults miss it"),
                ("CRASH_AT", None) | ("FULL_AT", Some(0)) => {}
                _ => assert!(failure.contains("No space left"), "{failure}"),
            }
        }
    }
}
