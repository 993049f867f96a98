//! Making one snapshot: waiting for its block, and then writing its chunks and signing them.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc, Weak,
        mpsc::{Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use suprabft_application::Fault;
use suprabft_chain::{
    Archive, Chunker, Committed, Height, MAX_ITEM_BYTES, Manifest, SnapshotOffer,
};
use suprabft_crypto::{Hash, Signer, codec::Codec, sha256};
use suprabft_storage::{RememberedIds, yield_to_others};
use tokio::sync::watch;

use crate::{
    app::{Export, Exports},
    chain::Chain,
    runtime::shutdown::Shutdown,
    setup::space::Space,
};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const UNWANTED: &str = "it is no longer wanted";

/// A snapshot that some peer has asked for. Its making stops when the last one lets go of it.
pub struct Order {
    pub height: Height,
    pub placed: Instant,
    stage: Mutex<Stage>,
}

#[derive(Clone)]
pub enum Stage {
    Awaited,
    Making,
    Ready(Arc<Made>),
    Failed(String),
}

impl Order {
    pub fn stage(&self) -> Stage {
        self.stage.lock().clone()
    }
}

pub struct Made {
    /// The encoding of the signed offer.
    pub offer: Bytes,
    pub took: Duration,
    chunks: ChunkFile,
}

impl Made {
    pub fn chunk(&self, number: usize) -> io::Result<Option<Vec<u8>>> {
        let ChunkFile { file, ends } = &self.chunks;
        let Some(&end) = ends.get(number) else { return Ok(None) };
        let start = number.checked_sub(1).map_or(0, |before| ends[before]);
        let mut chunk = vec![0; (end - start) as usize];
        file.read_exact_at(&mut chunk, start)?;
        Ok(Some(chunk))
    }
}

/// The file has no name, so its space returns however the replica ends.
struct ChunkFile {
    file: File,
    ends: Vec<u64>,
}

impl ChunkFile {
    fn append(&mut self, chunk: &[u8]) -> io::Result<Hash> {
        self.file.write_all(chunk)?;
        self.ends.push(self.ends.last().unwrap_or(&0) + chunk.len() as u64);
        Ok(sha256(chunk))
    }
}

pub struct Maker {
    pub chain: Arc<Chain>,
    pub exports: Arc<Exports>,
    pub supports_snapshots: bool,
    pub signer: Arc<dyn Signer>,
    pub folder: PathBuf,
    pub space: watch::Receiver<Space>,
    pub shutdown: Shutdown,
    /// Held while a snapshot is written, so that only one is at a time.
    pub turn: Mutex<()>,
    pub jobs: Mutex<Vec<JoinHandle<()>>>,
}

impl Maker {
    /// `None` if the chain has passed `height`.
    pub(super) fn order(self: &Arc<Self>, height: Height) -> Result<Option<Arc<Order>>, Fault> {
        if !self.supports_snapshots {
            return Err("its application does not support snapshots".into());
        }
        if self.chain.is_stateless {
            return Err("it has lost its own state".into());
        }
        self.require_agreement()?;
        self.require_free_space()?;
        let mut jobs = self.jobs.lock();
        if self.shutdown.has_begun() {
            return Err("it is stopping".into());
        }
        if self.chain.height() > height {
            return Ok(None);
        }
        // Execution trails delivery, so if the index is in time then so was the application.
        let state = self.exports.at(height);
        let Some(ids) = self.chain.index.export_at(height)? else { return Ok(None) };
        let order =
            Arc::new(Order { height, placed: Instant::now(), stage: Mutex::new(Stage::Awaited) });
        let job = Job { maker: self.clone(), order: Arc::downgrade(&order), height };
        jobs.retain(|job| !job.is_finished());
        jobs.push(
            thread::Builder::new().name("snapshot".into()).spawn(move || job.run(&ids, &state))?,
        );
        Ok(Some(order))
    }

    /// Returns once the shutdown has begun and all jobs have ended. They keep the databases open, and
    /// a replica that has fetched a snapshot itself is about to open them again.
    pub fn outlast_jobs(&self) {
        while !self.shutdown.has_begun() {
            thread::park();
        }
        let jobs = std::mem::take(&mut *self.jobs.lock());
        for job in jobs {
            _ = job.join();
        }
    }

    fn require_agreement(&self) -> Result<(), Fault> {
        if self.chain.has_diverged() { Err("its application has diverged".into()) } else { Ok(()) }
    }

    fn require_free_space(&self) -> Result<(), Fault> {
        if self.space.borrow().is_nearly_full() {
            return Err("its disk is nearly full".into());
        }
        Ok(())
    }
}

struct Job {
    maker: Arc<Maker>,
    order: Weak<Order>,
    height: Height,
}

impl Job {
    fn run(self, ids: &Receiver<RememberedIds>, state: &Receiver<Export>) {
        yield_to_others();
        match self.make(ids, state) {
            Ok(made) => {
                let (height, chunks) = (self.height.0, made.chunks.ends.len());
                tracing::info!(height, chunks, took = ?made.took, "made a snapshot");
                self.enter(Stage::Ready(Arc::new(made)));
            }
            Err(_) if self.require_wanted().is_err() => {}
            Err(why) => {
                tracing::warn!("cannot make a snapshot: {why}");
                self.enter(Stage::Failed(why.to_string()));
            }
        }
    }

    fn enter(&self, stage: Stage) {
        if let Some(order) = self.order.upgrade() {
            *order.stage.lock() = stage;
        }
    }

    fn require_wanted(&self) -> Result<(), Fault> {
        if self.order.strong_count() == 0 || self.maker.shutdown.has_begun() {
            return Err(UNWANTED.into());
        }
        Ok(())
    }

    fn wait_for<T>(&self, export: &Receiver<T>) -> Result<T, Fault> {
        loop {
            self.require_wanted()?;
            match export.recv_timeout(POLL_INTERVAL) {
                Ok(export) => return Ok(export),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err("too many are wanted".into()),
            }
        }
    }

    fn make(&self, ids: &Receiver<RememberedIds>, state: &Receiver<Export>) -> Result<Made, Fault> {
        let Maker { chain, signer, folder, turn, .. } = &*self.maker;
        let ids = self.wait_for(ids)?;
        self.enter(Stage::Making);
        let store = &chain.store;
        let last = store.committed(self.height)?.ok_or("its block has been pruned")?;
        let anchor = Committed { block: last.block, proof: store.commit_proof(self.height)? };
        let Export { state, results } = self.wait_for(state)?;

        let _turn = turn.lock();
        let began = Instant::now();
        let mut chunks = ChunkFile { file: tempfile::tempfile_in(folder)?, ends: Vec::new() };
        let manifest = Manifest {
            block: anchor.block.header.clone(),
            results,
            ids: self.write(ids.into_items().map(|item| Ok(item?)), &mut chunks)?,
            state: self.write(state?, &mut chunks)?,
        };
        self.maker.require_agreement()?;
        let offer = SnapshotOffer::sign(manifest, anchor, &**signer, store.genesis().digest());
        Ok(Made { offer: offer.encode().into(), took: began.elapsed(), chunks })
    }

    /// Returns the digests of the chunks.
    fn write(
        &self,
        items: impl Iterator<Item = Result<Bytes, Fault>>,
        file: &mut ChunkFile,
    ) -> Result<Vec<Hash>, Fault> {
        let mut digests = Vec::new();
        let mut chunker = Chunker::default();
        for item in items {
            let item = item?;
            if item.len() > MAX_ITEM_BYTES {
                return Err("its application has given an item of more than 4 MiB".into());
            }
            if let Some(chunk) = chunker.push(&item) {
                self.require_wanted()?;
                self.maker.require_free_space()?;
                digests.push(file.append(&chunk)?);
            }
        }
        if let Some(chunk) = chunker.finish() {
            digests.push(file.append(&chunk)?);
        }
        Ok(digests)
    }
}
