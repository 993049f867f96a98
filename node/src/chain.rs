//! The committed chain, as the parts that serve it read it.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_chain::{Archive, Height};
use suprabft_storage::{self as storage, DeliveredBlock, Index, Store};
use tokio::{sync::watch, time::timeout};

use crate::{
    error::Unavailable,
    fairness::{ClientCall, ClientReads, ReadKind, Readers},
    results::{Certified, ResultLog},
    runtime::{
        blocking::{ThreadShare, spawn_blocking_if_large},
        height::HeightWatch,
        shutdown::Shutdown,
    },
};

const CACHED_BLOCKS: usize = 64;
const CACHED_TRANSACTIONS: usize = 200_000;
/// For clients' reads, so that they cannot keep the blocking threads from peers.
pub const READER_THREADS: usize = 4;

pub struct Chain {
    pub store: Arc<Store>,
    pub index: Index,
    pub results: Arc<ResultLog>,
    /// The blocks up to here are committed and in the index.
    pub delivered: HeightWatch,
    /// Clients see no result above this.
    certified: watch::Receiver<Certified>,
    /// The index or the application's state is lost, and the blocks that would rebuild it are pruned.
    /// Until it has a snapshot, the replica only votes.
    pub is_stateless: bool,
    /// The latest blocks, which receipts, subscribers and the application all want.
    recent: Mutex<VecDeque<Arc<DeliveredBlock>>>,
}

impl Chain {
    pub fn new(
        store: Arc<Store>,
        index: Index,
        results: Arc<ResultLog>,
        delivered: HeightWatch,
        certified: watch::Receiver<Certified>,
        is_stateless: bool,
    ) -> Self {
        Self { store, index, results, delivered, certified, is_stateless, recent: Mutex::default() }
    }

    pub fn certified(&self) -> Height {
        self.certified.borrow().height
    }

    /// Unlike [`Self::certified`], it does not go back when blocks are executed again.
    pub fn highest_certified(&self) -> Height {
        let Certified { height, replaying_to, .. } = *self.certified.borrow();
        height.max(replaying_to.unwrap_or_default())
    }

    /// Call after reading a result, which may have been forgotten since the wait for its certificate.
    pub fn require_certified(&self, height: Height) -> storage::Result<()> {
        if height <= self.certified() { Ok(()) } else { Err(storage::Error::Uncertified(height)) }
    }

    pub fn has_diverged(&self) -> bool {
        self.certified.borrow().has_diverged
    }

    /// Fails as soon as the replica has diverged.
    pub async fn reach_certified(&self, height: Height) -> Result<(), Unavailable> {
        let mut certified = self.certified.clone();
        let reached = certified.wait_for(|it| it.height >= height || it.has_diverged).await;
        let has_diverged = reached.map_err(|_| Unavailable::Stopping)?.has_diverged;
        if has_diverged { Err(Unavailable::Diverged) } else { Ok(()) }
    }

    /// For a call that had better fail than wait for longer than `limit`.
    pub async fn certified_within(
        &self,
        height: Height,
        limit: Duration,
    ) -> Result<(), Unavailable> {
        let reached = timeout(limit, self.reach_certified(height)).await;
        reached.map_err(|_| Unavailable::Uncertified(height))?
    }

    /// Whether clients may see the block. One without batches has no deliveries to certify.
    pub fn is_shown(&self, height: Height) -> bool {
        height <= self.certified() || self.cached(height).is_some_and(|it| it.batches.is_empty())
    }

    /// All blocks up to here are shown.
    pub fn latest_shown(&self) -> Height {
        let mut height = self.certified();
        while self.is_shown(height.next()) {
            height = height.next();
        }
        height
    }

    pub fn earliest(&self) -> Height {
        self.store.earliest()
    }

    pub fn height(&self) -> Height {
        self.index.height()
    }

    pub fn cached(&self, height: Height) -> Option<Arc<DeliveredBlock>> {
        let recent = self.recent.lock();
        recent.iter().rev().find(|delivered| delivered.block.header.height == height).cloned()
    }

    /// A block that has been delivered.
    pub fn block(&self, height: Height) -> storage::Result<Arc<DeliveredBlock>> {
        self.store.require_retained(height)?;
        match self.cached(height) {
            Some(block) => Ok(block),
            None => Ok(Arc::new(self.index.delivered(&self.store, height)?)),
        }
    }

    pub fn cache(&self, block: Arc<DeliveredBlock>) {
        let mut recent = self.recent.lock();
        let mut transactions: usize = recent.iter().map(|block| block.count()).sum();
        while (recent.len() >= CACHED_BLOCKS || transactions > CACHED_TRANSACTIONS)
            && let Some(oldest) = recent.pop_front()
        {
            transactions -= oldest.count();
        }
        recent.push_back(block);
    }
}

/// Reads the chain for a client, off the tasks that carry votes.
#[derive(Clone)]
pub struct Reader {
    chain: Arc<Chain>,
    threads: ThreadShare,
    readers: Arc<Readers>,
    /// `None` for the replica's own reads.
    client: Option<ClientReads>,
    shutdown: Shutdown,
}

impl Reader {
    pub fn new(chain: Arc<Chain>, readers: Readers, shutdown: Shutdown) -> Self {
        let threads = ThreadShare::new(READER_THREADS);
        Self { chain, threads, readers: Arc::new(readers), client: None, shutdown }
    }

    pub fn reads_of(&self, call: Arc<ClientCall>, kind: ReadKind) -> ClientReads {
        ClientReads { readers: self.readers.clone(), call, kind }
    }

    /// One whose reads count against a client's connection.
    pub fn for_client(&self, call: Arc<ClientCall>, kind: ReadKind) -> Self {
        Self { client: Some(self.reads_of(call, kind)), ..self.clone() }
    }

    /// For what needs no disk.
    pub fn chain(&self) -> &Arc<Chain> {
        &self.chain
    }

    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Chain) -> storage::Result<T> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.require_state()?;
        let chain = self.chain.clone();
        let work = move || work(&chain);
        self.or_stop(match &self.client {
            Some(client) => client.run(&self.threads, work).await,
            None => self.threads.spawn_blocking(work).await,
        })
    }

    /// For a read whose answer may be large. `size` gives its bytes.
    pub async fn read_sized<T: Send + 'static>(
        &self,
        work: impl Fn(&Chain) -> storage::Result<T> + Send + Sync + 'static,
        size: impl Fn(&T) -> usize + Send + 'static,
    ) -> Result<T, Unavailable> {
        let Some(client) = &self.client else { return self.read(work).await };
        self.require_state()?;
        let chain = self.chain.clone();
        let size = move |read: &storage::Result<T>| read.as_ref().map_or(0, &size);
        self.or_stop(client.run_sized(&self.threads, move || work(&chain), size).await)
    }

    /// For work on the way of a transaction, which must not queue behind other reads.
    pub async fn read_promptly<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&Chain) -> storage::Result<T> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.require_state()?;
        let chain = self.chain.clone();
        self.or_stop(spawn_blocking_if_large(bytes, move || work(&chain)).await)
    }

    pub fn require_state(&self) -> Result<(), Unavailable> {
        if self.chain.is_stateless {
            Err(Unavailable::Stateless)
        } else if self.chain.has_diverged() {
            Err(Unavailable::Diverged)
        } else {
            Ok(())
        }
    }

    /// A replica that cannot read its own data stops, rather than go on vouching for it.
    pub fn or_stop<T>(&self, read: storage::Result<T>) -> Result<T, Unavailable> {
        read.map_err(|error| match error {
            storage::Error::Pruned { height, earliest } => Unavailable::Pruned { height, earliest },
            storage::Error::Uncertified(height) => Unavailable::Uncertified(height),
            failure => {
                self.shutdown.fail(failure);
                Unavailable::Storage
            }
        })
    }
}
