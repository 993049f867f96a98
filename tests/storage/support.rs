//! A chain that a test writes block by block. Nothing in it is certified.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use suprabft_chain::{
    Block, CommitProof, Committed, Committee, Disk, Durability, Epoch, EpochChange, EpochInfo,
    Genesis, HashedBatch, Header, HeaderFields, Height, Origin, Parameters, Record, SignedChange,
    Timestamp, TxId, Validator, Weight,
};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_storage::{Index, JOURNAL, SegmentLimits, Store};
use tempfile::TempDir;

pub const SECOND: u64 = 1_000_000;

pub struct Fixture {
    pub genesis: Genesis,
    pub store: Store,
    tip: Header,
    epoch: Epoch,
    folder: PathBuf,
    _scratch: Option<TempDir>,
}

/// In memory, since a chain is opened hundreds of times.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

fn key() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

fn parameters(window_seconds: Option<u64>) -> Parameters {
    Parameters { replay_window: window_seconds.map(Duration::from_secs), ..Parameters::default() }
}

impl Fixture {
    pub fn new(window_seconds: Option<u64>) -> Self {
        let scratch = scratch();
        let chain = Self::open(scratch.path(), window_seconds);
        Self { _scratch: Some(scratch), ..chain }
    }

    /// Goes on with the chain in `folder`, if there is one.
    pub fn open(folder: &Path, window_seconds: Option<u64>) -> Self {
        let validator = Validator { name: "v".into(), key: key().public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new(vec![validator]).unwrap());
        let genesis = Genesis::new("test".into(), committee, parameters(window_seconds));
        let store = Store::open(&folder.join("chain"), &genesis).unwrap();
        let tip = store.tip().unwrap();
        Self { epoch: tip.epoch, tip, genesis, store, folder: folder.into(), _scratch: None }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn index(&self, name: &str) -> Index {
        Index::open(&self.path(name), self.genesis.digest()).unwrap()
    }

    pub fn write(&self, records: &[Record], durability: Durability) {
        (&self.store).write(records, None::<&u8>, durability).unwrap();
    }

    /// Seals a batch at this `time`, and stores it without a sync.
    pub fn batch(&self, time: u64, transactions: &[impl AsRef<[u8]>]) -> HashedBatch {
        let with_id = |data: &[u8]| (TxId::of(data), Bytes::copy_from_slice(data));
        let all = Vec::from_iter(transactions.iter().map(|data| with_id(data.as_ref())));
        let epoch = EpochInfo { number: self.epoch, ..self.genesis.first_epoch() };
        let batch = HashedBatch::seal(&key(), &epoch, Timestamp(time), &all);
        self.write(&[Record::Batch(batch.clone(), Origin::Offered)], Durability::Buffered);
        batch
    }

    pub fn commit(&mut self, time: u64, batches: &[&HashedBatch]) {
        self.append(time, batches, None);
    }

    /// Commits an empty block that ends the epoch.
    pub fn change_window(&mut self, time: u64, window_seconds: Option<u64>) {
        let change = EpochChange {
            epoch: self.epoch.next(),
            committee: self.genesis.committee.clone(),
            parameters: parameters(window_seconds),
        };
        self.append(time, &[], Some(Arc::new(SignedChange { change, signatures: Vec::new() })));
        self.epoch = self.epoch.next();
    }

    fn append(&mut self, time: u64, batches: &[&HashedBatch], change: Option<Arc<SignedChange>>) {
        let header = Header::new(HeaderFields {
            epoch: self.epoch,
            round: self.tip.round.next(),
            height: self.tip.height.next(),
            time: Timestamp(time),
            ..HeaderFields::clone(&self.tip)
        });
        self.tip = header.clone();
        let proof = Some(CommitProof::by_name(self.genesis.protocol, &header));
        let block =
            Block { header, batches: batches.iter().map(|it| it.digest()).collect(), change };
        self.write(&[Record::Commit(Committed { block, proof })], Durability::Synced);
    }

    /// From now on each write begins a segment.
    pub fn use_tiny_segments(&self) {
        self.store.limit_segments(SegmentLimits { bytes: 1, ..SegmentLimits::default() });
    }

    /// Its own writes must not begin segments, or there would always be another.
    pub fn pack(&self) {
        self.store.limit_segments(SegmentLimits::default());
        while !self.store.pack_segment().unwrap() {}
    }

    pub fn prune(&self, prune_height: u64) {
        self.write(&[Record::PruneHeight(Height(prune_height))], Durability::Synced);
        while !self.store.sweep().unwrap() {}
        while !self.store.remove_segments().unwrap() {}
    }

    /// What a kill would leave of the chain now.
    pub fn killed_copy(&self) -> PathBuf {
        let copy = self.path("copy");
        let files = || {
            let entries = fs::read_dir(self.path("chain")).unwrap().flatten();
            BTreeSet::from_iter(
                entries.map(|it| (it.path(), it.metadata().map(|it| it.len()).ok())),
            )
        };
        // A kill is one moment, and RocksDB may be merging tables.
        loop {
            let before = files();
            _ = fs::remove_dir_all(&copy);
            let copied = Command::new("cp").arg("-R").arg(self.path("chain")).arg(&copy).status();
            if files() == before {
                assert!(copied.unwrap().success());
                return copy;
            }
        }
    }
}

/// The oldest first.
pub fn segments(chain: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(chain.join(JOURNAL)).unwrap();
    let mut paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
    paths.sort();
    paths
}
