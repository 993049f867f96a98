//! The store against a plain model, however its commits, restarts and snapshots fall.

mod removals;
mod speculation;

use std::{collections::BTreeMap, fs, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use suprabft_application::{Application, Block, Outcome};
use suprabft_chain::{
    BLOCK_VERSION, Committee, FIRST_BLOCK_VERSION, Genesis, GenesisDigest, Parameters, TxId,
    Validator, Weight,
};
use suprabft_crypto::{SecretKey, Signer};
use tempfile::TempDir;

use super::{FLUSHED_BYTES, KvStore};
use crate::{Command, Condition, Entry, MAX_VALUE_BYTES, Operation, Request, Txn, answer};

const GENESIS: GenesisDigest = GenesisDigest([0; 32]);
const MICROS_PER_BLOCK: u64 = 10_000;

struct Bench {
    store: Option<KvStore>,
    height: u64,
    /// Of the next block.
    block_version: u16,
    kv_version: u64,
    folder: TempDir,
}

impl Bench {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = KvStore::open(&folder.path().join("kv"), GENESIS).unwrap();
        Self::of(store, folder)
    }

    fn of(store: KvStore, folder: TempDir) -> Self {
        Self { store: Some(store), height: 0, block_version: BLOCK_VERSION, kv_version: 1, folder }
    }

    fn legacy() -> Self {
        Self { block_version: FIRST_BLOCK_VERSION, ..Self::new() }
    }

    fn store(&self) -> &KvStore {
        self.store.as_ref().unwrap()
    }

    fn execute(&mut self, requests: &[Request]) -> Vec<Outcome> {
        let validator = Validator {
            name: "a".into(),
            key: SecretKey::from_seed([1; 32]).public(),
            weight: Weight(1),
        };
        let committee = Committee::new(vec![validator]).unwrap().into();
        let header = Genesis::new("test".into(), committee, Parameters::default()).block().header;
        let transactions =
            requests.iter().map(|request| (TxId([0; 32]), request.with_nonce([0; 16])));
        let mut block = Block::new(&header, transactions);
        self.height += 1;
        (block.height, block.time) = (self.height, self.height * MICROS_PER_BLOCK);
        let parameters = Parameters { kv_version: self.kv_version, ..Parameters::default() };
        self.store().choose_rules(self.block_version, &parameters);
        self.store().execute(&block).unwrap()
    }

    fn transact(&mut self, txn: Txn) -> Result<Vec<Vec<Entry>>, String> {
        let outcome = self.execute(&[Request::Txn(txn)]).remove(0)?;
        Ok(answer(Ok(outcome)).unwrap().results.into_iter().map(|page| page.entries).collect())
    }

    fn restart(&mut self) {
        self.store.take().unwrap().commit().unwrap();
        self.store = Some(KvStore::open(&self.folder.path().join("kv"), GENESIS).unwrap());
    }

    fn snapshot(&self) -> Vec<Bytes> {
        self.store().commit().unwrap();
        self.store().snapshot().unwrap().map(Result::unwrap).collect()
    }

    /// In pages, without a block.
    fn all(&self, limit: u32) -> Vec<Entry> {
        let mut all: Vec<Entry> = Vec::new();
        loop {
            let listing = Operation::list("", all.last().map(|entry| entry.key.clone()), limit);
            let query = Request::Txn(Txn::new().then(listing)).to_query();
            let page = answer(self.store().query(&query)).unwrap().results.remove(0);
            all.extend(page.entries);
            if !page.more {
                return all;
            }
        }
    }
}

#[derive(Default)]
struct Model {
    entries: BTreeMap<Bytes, Entry>,
    revision: u64,
}

impl Model {
    fn execute(&mut self, time: u64, block_version: u16, requests: &[Request]) {
        let has_revisions = self.revision > 0;
        let is_due = |_: &Bytes, entry: &mut Entry| entry.expires.is_some_and(|end| end <= time);
        self.revision += self.entries.extract_if(.., is_due).count() as u64;
        let is_executed = |request: &&Request| match request {
            Request::Legacy(_) => block_version == FIRST_BLOCK_VERSION,
            _ => has_revisions,
        };
        for request in requests.iter().filter(is_executed) {
            let txn = request.clone().into_txn();
            let ok = txn.conditions.iter().all(|it| it.holds_for(self.entries.get(it.key())));
            let mut has_changed = false;
            for operation in txn.branch(ok).iter().cloned() {
                match operation {
                    Operation::Put(key, value, ttl) => {
                        let expires = ttl.map(|ms| time + 1000 * ms);
                        self.entries.insert(
                            key.clone(),
                            Entry::new(key, value, self.revision + 1, expires),
                        );
                        has_changed = true;
                    }
                    Operation::Delete(key) => has_changed |= self.entries.remove(&key).is_some(),
                    Operation::Renew(key, ms) => {
                        _ = self
                            .entries
                            .get_mut(&key)
                            .map(|entry| entry.expires = Some(time + 1000 * ms));
                    }
                    _ => {}
                }
            }
            self.revision += u64::from(has_changed && has_revisions);
        }
    }
}

fn draw(random: &mut Rng) -> Request {
    let mut key =
        || Bytes::from_iter((0..random.u8(1..=2)).map(|_| [0, b'a', b'b', 255][random.usize(..4)]));
    let (key, other) = (key(), key());
    let value = Bytes::from(vec![random.u8(..3)]);
    let ttl = Duration::from_millis(random.u64(1..200));
    let txn = |operation| {
        Request::Txn(Txn::new().then(operation).then(Operation::list(other.slice(..1), None, 3)))
    };
    match random.u8(..9) {
        0 | 1 => Request::Legacy(Command::Put(key, value)),
        2 => Request::Legacy(Command::Delete(key)),
        3 => Request::Legacy(Command::Swap(key, None, value)),
        4 => Request::of(Command::Put(key, value), random.bool().then_some(ttl)),
        5 => txn(Operation::renew(key, ttl)),
        6 => txn(Operation::delete(key)),
        7 => txn(Operation::put_for(key, value, ttl)),
        _ => {
            let swap = Txn::new()
                .when(Condition::Present(key.clone()))
                .then(Operation::delete(key.clone()));
            Request::Txn(swap.then(Operation::put(other, value)).otherwise(Operation::get(key)))
        }
    }
}

#[test]
fn a_store_that_commits_restarts_and_is_restored_answers_as_one_that_never_does() {
    const UPGRADE_AT: u64 = 20;
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let (mut steady, mut restless) = (Bench::legacy(), Bench::legacy());
        let mut model = Model::default();
        // Half of the chains have had `kv_version` 2 before the block version changes.
        let version_changes_at = if seed % 2 == 0 { UPGRADE_AT } else { 120 };
        for height in 1..=200 {
            for bench in [&mut steady, &mut restless] {
                if height == version_changes_at {
                    bench.block_version = BLOCK_VERSION;
                } else if height == UPGRADE_AT {
                    bench.kv_version = 2;
                }
            }
            if height == UPGRADE_AT {
                model.revision = 1;
            }
            let requests = Vec::from_iter((0..random.u8(..4)).map(|_| draw(&mut random)));
            assert_eq!(steady.execute(&requests), restless.execute(&requests));
            assert_eq!(steady.store().summary(), restless.store().summary());
            model.execute(height * MICROS_PER_BLOCK, steady.block_version, &requests);
            if height >= UPGRADE_AT {
                assert_eq!(
                    restless.all(random.u32(1..5)),
                    Vec::from_iter(model.entries.values().cloned())
                );
            }
            match random.u8(..40) {
                0 => restless.restart(),
                1 => {
                    let items = restless.snapshot();
                    restless.store().restore(height, Box::new(items.into_iter().map(Ok))).unwrap();
                }
                2..10 => restless.store().commit().unwrap(),
                _ => {}
            }
        }
        assert_eq!(steady.snapshot(), restless.snapshot());
    }
}

#[test]
fn each_block_version_executes_its_own_requests() {
    let mut bench = Bench::legacy();
    let put = Command::Put("k".into(), "v".into());
    assert_eq!(bench.execute(&[Request::of(put.clone(), None)]), [Ok(Bytes::new())]);
    assert!(bench.snapshot().is_empty());
    assert_eq!(bench.execute(&[Request::Legacy(put)]), [Ok(Bytes::from_static(&[0]))]);
    assert!(bench.store().summary().is_empty());

    bench.block_version = BLOCK_VERSION;
    let delete = Request::Legacy(Command::Delete("k".into()));
    assert!(bench.store().check(&delete.to_transaction()).is_err());
    assert!(bench.execute(&[delete]).remove(0).unwrap_err().contains("upgrade the client"));
    assert_eq!(bench.all(9), [Entry::new("k".into(), "v".into(), 1, None)]);
}

#[test]
fn a_transaction_whose_answer_is_too_large_does_nothing_and_a_page_ends_at_its_size() {
    let mut bench = Bench::new();
    for key in 0..6 {
        bench
            .transact(Txn::new().then(Operation::put(vec![key], vec![0; MAX_VALUE_BYTES])))
            .unwrap();
    }
    let before = bench.all(1000);
    let mut greedy = Txn::new().then(Operation::delete(vec![0])).then(Operation::put("new", "v"));
    greedy = greedy.then(Operation::renew(vec![1], Duration::from_millis(1)));
    greedy.then.extend(vec![Operation::get(vec![2]); 16]);
    assert!(bench.transact(greedy).unwrap_err().contains("has done nothing"));

    let listed = bench.transact(Txn::new().then(Operation::list("", None, 1000))).unwrap();
    assert_eq!((listed[0].len(), bench.all(1000)), (4, before));
}

#[test]
fn a_block_expires_only_so_many_keys_and_the_next_goes_on() {
    let mut bench = Bench::new();
    let put = |key: u16| Command::Put(key.to_be_bytes().to_vec().into(), "v".into());
    bench.execute(&Vec::from_iter(
        (0..5000).map(|key| Request::of(put(key), Some(Duration::from_millis(1)))),
    ));
    bench.store().commit().unwrap();
    for left in [5000 - 4096, 0] {
        bench.execute(&[]);
        assert_eq!(bench.all(1000).len(), left);
    }
}

#[test]
fn what_counts_as_applied_outlasts_a_kill_whether_it_was_logged_or_flushed() {
    const LARGE: usize = FLUSHED_BYTES / MAX_VALUE_BYTES + 1;
    let mut bench = Bench::new();
    let mut keys = 0..u16::MAX;
    for count in [1, LARGE, 2, LARGE, LARGE, 3] {
        let put = |key: u16| {
            Command::Put(key.to_be_bytes().to_vec().into(), vec![1; MAX_VALUE_BYTES].into())
        };
        bench.execute(&Vec::from_iter(
            keys.by_ref().take(count).map(|key| Request::of(put(key), None)),
        ));
        bench.store().commit().unwrap();
        if count == LARGE {
            assert_eq!(bench.store().applied_height(), bench.height - 1);
            continue;
        }
        assert_eq!(bench.store().applied_height(), bench.height);

        let folder = tempfile::tempdir().unwrap();
        for file in fs::read_dir(bench.folder.path().join("kv")).unwrap().flatten() {
            // RocksDB may just be removing a log that it has flushed.
            _ = fs::copy(file.path(), folder.path().join(file.file_name()));
        }
        let killed = Bench::of(KvStore::open(folder.path(), GENESIS).unwrap(), folder);
        assert_eq!(killed.store().applied_height(), bench.height);
        assert_eq!(killed.all(1000).len(), usize::from(keys.start));
    }
}
