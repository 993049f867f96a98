//! The thread that gives each delivered block to the application, and stores the outcomes.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use suprabft_chain::Height;
use suprabft_client::Block;
use suprabft_storage::{BlockResults, Results, StoredOutcome};
use tokio::{runtime::Handle, sync::watch};

use super::{
    application::{Application, bounded},
    exports::{Export, Exports},
};
use crate::{chain::Chain, error::Error, runtime::shutdown::Shutdown};

/// These bound what a restart executes again, and the batches that the application keeps slices of.
/// A batch may in turn be a slice of a frame of the journal, which has up to 16 times its size.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const COMMIT_BYTES: u64 = 8 << 20;

pub struct Executor {
    pub application: Arc<dyn Application>,
    pub chain: Arc<Chain>,
    pub results: Arc<Results>,
    pub executed: watch::Sender<Height>,
    /// The height that the application says it has stored.
    pub stored: watch::Sender<Height>,
    pub exports: Arc<Exports>,
}

impl Executor {
    pub fn run(self, shutdown: &Shutdown) -> Result<(), Error> {
        let mut committed_at = Instant::now();
        let mut uncommitted_bytes = 0;
        while self.wait_for_work(shutdown) {
            // In this order, so that no request is missed whose block was the last when it was made.
            let has_block = self.chain.delivered.get() > self.height();
            self.export()?;
            if !has_block {
                continue;
            }
            uncommitted_bytes += self.execute(self.height().next())?;
            if uncommitted_bytes >= COMMIT_BYTES || committed_at.elapsed() >= COMMIT_INTERVAL {
                self.commit()?;
                committed_at = Instant::now();
                uncommitted_bytes = 0;
            }
        }
        self.commit()
    }

    fn height(&self) -> Height {
        *self.executed.borrow()
    }

    /// Returns false if the replica is stopping.
    fn wait_for_work(&self, shutdown: &Shutdown) -> bool {
        let work = async {
            tokio::select! {
                biased;
                () = self.chain.delivered.reach(self.height().next()) => {}
                () = self.exports.asked.notified() => {}
            }
        };
        Handle::current().block_on(shutdown.token().run_until_cancelled(work)).is_some()
    }

    fn export(&self) -> Result<(), Error> {
        for waiter in self.exports.take_due(self.height()) {
            self.commit()?;
            let results = self.results.digest_at(self.height())?;
            _ = waiter.send(Export { state: self.application.snapshot(), results });
        }
        Ok(())
    }

    /// Returns the size of the block if it left any result, and otherwise zero.
    fn execute(&self, height: Height) -> Result<u64, Error> {
        let delivered = self.chain.block(height)?;
        let block = Block::new(&delivered.block.header, delivered.transactions(&self.chain.store)?);
        let outcomes = self.application.execute(&block).map_err(Error::Application)?;
        if outcomes.len() != block.transactions.len() {
            return Err(Error::Application("it must give one outcome for each transaction".into()));
        }
        let mut results = BlockResults::default();
        for (index, outcome) in outcomes.into_iter().enumerate() {
            if outcome.as_ref().is_ok_and(Bytes::is_empty) {
                continue;
            }
            results.entries.push((index as u32, StoredOutcome::from(bounded(outcome))));
        }
        let mut bytes = 0;
        if !results.entries.is_empty() {
            self.results.put(height, &results)?;
            bytes = delivered.bytes();
        }
        self.executed.send_replace(height);
        Ok(bytes)
    }

    /// Results go to disk first, since no block below the application's height is executed again.
    fn commit(&self) -> Result<(), Error> {
        self.results.sync(self.height())?;
        self.application.commit().map_err(Error::Application)?;
        self.stored.send_replace(self.height().min(Height(self.application.applied_height())));
        Ok(())
    }
}
