//! The committed chain as clients see it, and the thread that delivers each block once it is synced.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use suprabft_chain::Height;
use suprabft_storage::{DeliveredBlock, Index, Result, Store};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{Error, shared::Shared};

const CACHED_BLOCKS: usize = 64;
const CACHED_TRANSACTIONS: usize = 200_000;

pub struct Chain {
    pub store: Store,
    pub index: Index,
    pub synced: watch::Sender<Height>,
    /// Clients see nothing above this.
    pub delivered: watch::Sender<Height>,
    /// The latest blocks, which receipts, subscribers and the application all want.
    recent: Mutex<VecDeque<Arc<DeliveredBlock>>>,
}

impl Chain {
    /// Brings the index up to the chain, so that a restart never shows clients a shorter one.
    pub fn new(store: Store, index: Index, stop: &CancellationToken) -> Result<Self> {
        let tip = store.tip()?.height;
        while index.height() < tip && !stop.is_cancelled() {
            index.deliver_next(&store)?;
            if index.height().0.is_multiple_of(100_000) {
                tracing::info!("indexing block {} of {tip}", index.height());
            }
        }
        let (synced, delivered) = (watch::Sender::new(tip), watch::Sender::new(tip));
        Ok(Self { store, index, synced, delivered, recent: Mutex::default() })
    }

    pub fn height(&self) -> Height {
        self.index.height()
    }

    pub async fn reach(&self, height: Height) {
        _ = self.delivered.subscribe().wait_for(|delivered| *delivered >= height).await;
    }

    pub fn cached(&self, height: Height) -> Option<Arc<DeliveredBlock>> {
        self.recent.lock().iter().rev().find(|b| b.block.header.height == height).cloned()
    }

    /// A block that has been delivered.
    pub fn block(&self, height: Height) -> Result<Arc<DeliveredBlock>> {
        let load = || self.index.delivered(&self.store, height).map(Arc::new);
        self.cached(height).map_or_else(load, Ok)
    }

    fn remember(&self, block: Arc<DeliveredBlock>) {
        let mut recent = self.recent.lock();
        let mut transactions = recent.iter().map(|block| block.count()).sum::<usize>();
        while recent.len() >= CACHED_BLOCKS || transactions > CACHED_TRANSACTIONS {
            transactions -= recent.pop_front().map_or(transactions, |old| old.count());
        }
        recent.push_back(block);
    }
}

/// Blocks the thread until `watched` passes `height`. Returns false if the replica is stopping.
pub fn wait_above(shared: &Shared, watched: &watch::Sender<Height>, height: Height) -> bool {
    let mut watched = watched.subscribe();
    let passed = shared.stop.run_until_cancelled(watched.wait_for(|reached| *reached > height));
    tokio::runtime::Handle::current().block_on(passed).is_some()
}

pub fn deliver(shared: &Shared) -> std::result::Result<(), Error> {
    let chain = &shared.chain;
    while wait_above(shared, &chain.synced, chain.height()) {
        let block = Arc::new(chain.index.deliver_next(&chain.store)?);
        chain.remember(block.clone());
        shared.intake.settle(&block, &chain.index)?;
        chain.delivered.send_replace(block.block.header.height);
        shared.telemetry.delivered(&block);
    }
    Ok(())
}
