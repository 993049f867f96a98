//! The thread that gives each delivered block to the application, and stores the outcomes.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use suprabft_application::{Application, Block};
use suprabft_chain::{EpochInfo, Height};
use suprabft_storage::{BlockResults, Results, StoredOutcome};
use tokio::{runtime::Handle, sync::watch};
use tokio_util::sync::CancellationToken;

use super::{
    exports::{Export, Exports},
    outcome_limit::bounded,
};
use crate::{chain::Chain, error::Error, fairness::Throttle, runtime::shutdown::Shutdown};

/// These bound what a restart executes again, and the batches that the application keeps slices of.
/// A batch may in turn be a slice of a frame of the journal, which has up to 16 times its size.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const COMMIT_BYTES: u64 = 8 << 20;

pub struct Executor {
    pub application: Arc<dyn Application>,
    /// The epoch of the last block executed.
    pub epoch: EpochInfo,
    /// Results are synced up to here. An application in another process may have to be given those
    /// blocks again.
    pub reached: Height,
    pub chain: Arc<Chain>,
    pub results: Arc<Results>,
    pub executed: watch::Sender<Height>,
    /// The height that the application says it has stored.
    pub stored: watch::Sender<Height>,
    pub exports: Arc<Exports>,
    pub throttle: Arc<Throttle>,
}

impl Executor {
    /// Fails as soon as `lost` is cancelled, even if there is no block to execute.
    pub fn run(&mut self, shutdown: &Shutdown, lost: &CancellationToken) -> Result<(), Error> {
        let mut committed_at = Instant::now();
        let mut uncommitted_bytes = 0;
        while self.wait_for_work(shutdown, lost)? {
            // In this order, so that no request is missed whose block was the last when it was made.
            let has_block = self.chain.delivered.get() > self.height();
            self.export()?;
            if !has_block {
                continue;
            }
            uncommitted_bytes += self.execute(self.height().next())?;
            let is_due =
                uncommitted_bytes >= COMMIT_BYTES || committed_at.elapsed() >= COMMIT_INTERVAL;
            if is_due || self.application.commits_every_block() {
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
    fn wait_for_work(&self, shutdown: &Shutdown, lost: &CancellationToken) -> Result<bool, Error> {
        let work = async {
            tokio::select! {
                biased;
                () = lost.cancelled() => Err(Error::Application("a connection to it has failed".into())),
                () = self.chain.delivered.reach(self.height().next()) => Ok(()),
                () = self.exports.asked.notified() => Ok(()),
            }
        };
        let woken = Handle::current().block_on(shutdown.token().run_until_cancelled(work));
        Ok(woken.transpose()?.is_some())
    }

    fn export(&mut self) -> Result<(), Error> {
        for waiter in self.exports.take_due(self.height()) {
            self.commit()?;
            let results = self.results.digest_at(self.height())?;
            _ = waiter.send(Export { state: self.application.snapshot(), results });
        }
        Ok(())
    }

    /// Returns the size of the block and its outcomes if it left any, and otherwise zero.
    fn execute(&mut self, height: Height) -> Result<u64, Error> {
        let delivered = self.chain.block(height)?;
        self.throttle.note_executing(&delivered);
        let header = &delivered.block.header;
        if self.epoch.number < header.epoch {
            self.epoch = self.chain.store.epoch_of(header, Some(self.epoch.clone()))?;
        }
        self.application.choose_rules(header.version, &self.epoch.parameters);
        let block = Block::new(header, delivered.transactions(&self.chain.store)?);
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
        let summary = self.application.summary();
        if !summary.is_empty() {
            results.entries.push((BlockResults::SUMMARY, StoredOutcome::from(Ok(summary))));
        }
        let outcome_bytes = results.entries.iter().map(|(_, outcome)| outcome.data.len()).sum();
        let mut bytes = 0;
        if !results.entries.is_empty() {
            self.results.put(height, &results)?;
            bytes = delivered.bytes() + outcome_bytes as u64;
        }
        self.executed.send_replace(height);
        self.throttle.note_executed(&delivered, outcome_bytes);
        Ok(bytes)
    }

    /// Results go to disk first, since no block below the application's height is executed again.
    fn commit(&mut self) -> Result<(), Error> {
        self.reached = self.reached.max(self.height());
        self.results.sync(self.reached)?;
        self.application.commit().map_err(Error::Application)?;
        self.stored.send_replace(self.height().min(Height(self.application.applied_height())));
        Ok(())
    }
}
