//! The thread that gives each block to the application, and stores the results.
//!
//! Committed blocks come first. When there is none to execute, it speculates on those that this replica
//! has voted for, so that their results are signed by the time that they commit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_application::{Application, Block, Fault, Outcome};
use suprabft_chain::{
    self as chain, BlockDigest, EpochInfo, Header, Height, Peaks, Protocol, TxId,
};
use suprabft_consensus::results::{Speculation, Step};
use suprabft_storage::{DeliveredBlock, Preview};
use tokio::{runtime::Handle, sync::watch};
use tokio_util::sync::CancellationToken;

use super::{
    execution::Execution,
    exports::{Export, Exports},
};
use crate::{
    chain::Chain, error::Error, fairness::Throttle, results::Certification,
    runtime::shutdown::Shutdown,
};

/// These bound what a restart executes again, and the batches that the application keeps slices of.
/// A batch may in turn be a slice of a frame of the journal, which has up to 16 times its size.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const COMMIT_BYTES: u64 = 8 << 20;
/// A replica that has more blocks than this to execute is catching up, and signs only at each tick.
const CATCHING_UP_BLOCKS: u64 = 64;

/// What the writer has synced.
#[derive(Clone, Default)]
pub struct Voted {
    pub committed: Height,
    /// The later blocks that this replica has voted for or proposed, in that order.
    pub blocks: Vec<chain::Block>,
}

pub struct Executor {
    pub application: Arc<dyn Application>,
    /// The epoch of the last block executed.
    pub epoch: EpochInfo,
    /// Results are synced up to here, and stored up to `recorded`. An application in another process
    /// may have to be given those blocks again.
    pub reached: Height,
    pub recorded: Height,
    pub chain: Arc<Chain>,
    pub certification: Arc<Certification>,
    pub voted: watch::Receiver<Voted>,
    pub executed: watch::Sender<Height>,
    /// The height that the application says it has stored.
    pub stored: watch::Sender<Height>,
    pub exports: Arc<Exports>,
    pub throttle: Arc<Throttle>,
    pub speculated_blocks: Counter,
}

/// Where the application stands.
struct Branch {
    /// The last committed block that it has executed, once that is known, and the history with it.
    tip: Option<BlockDigest>,
    history: Peaks,
    speculation: Speculation<(Preview, Execution)>,
}

type Execute = fn(&dyn Application, &Block) -> Result<Vec<Outcome>, Fault>;

impl Executor {
    /// Fails as soon as `lost` is cancelled, even if there is no block to execute.
    pub fn run(&mut self, shutdown: &Shutdown, lost: &CancellationToken) -> Result<(), Error> {
        let history = self.chain.results.stored.history_after(self.height())?;
        let mut branch = Branch { tip: None, history, speculation: Speculation::default() };
        let mut committed_at = Instant::now();
        let mut uncommitted_bytes = 0;
        let mut is_idle = true;
        while self.wait_for_work(is_idle, shutdown, lost)? {
            // In this order, so that no request is missed whose block was the last when it was made.
            let has_block = self.chain.delivered.get() > self.height();
            self.export(&branch)?;
            if !has_block {
                is_idle = !self.speculate(&mut branch)?;
                continue;
            }
            is_idle = false;
            uncommitted_bytes += self.execute_committed(&mut branch)?;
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
    fn wait_for_work(
        &mut self,
        is_idle: bool,
        shutdown: &Shutdown,
        lost: &CancellationToken,
    ) -> Result<bool, Error> {
        let next = self.height().next();
        let work = async {
            tokio::select! {
                biased;
                () = lost.cancelled() => Err(Error::Application("a connection to it has failed".into())),
                () = async {}, if !is_idle => Ok(()),
                () = self.chain.delivered.reach(next) => Ok(()),
                () = self.exports.asked.notified() => Ok(()),
                Ok(()) = self.voted.changed(), if self.application.supports_speculation() => Ok(()),
            }
        };
        let woken = Handle::current().block_on(shutdown.token().run_until_cancelled(work));
        Ok(woken.transpose()?.is_some() && !shutdown.has_begun())
    }

    fn export(&mut self, branch: &Branch) -> Result<(), Error> {
        for waiter in self.exports.take_due(self.height()) {
            self.commit()?;
            let results = branch.history.clone();
            _ = waiter.send(Export { state: self.application.snapshot(), results });
        }
        Ok(())
    }

    /// Takes one step towards the block of the latest vote. Returns false if there is none to take.
    fn speculate(&mut self, branch: &mut Branch) -> Result<bool, Error> {
        let Voted { committed, blocks } = self.voted.borrow_and_update().clone();
        if !self.application.supports_speculation() || committed != self.height() {
            return Ok(false);
        }
        let tip = match branch.tip {
            Some(tip) => tip,
            None => *branch.tip.insert(self.chain.store.block_at(committed)?.block.digest()),
        };
        let block = match branch.speculation.next_step(tip, &blocks) {
            Step::Execute(block) if block.header.has_result() => block,
            Step::Discard => {
                self.discard(branch);
                return Ok(true);
            }
            Step::Execute(_) | Step::Wait => return Ok(false),
        };
        let Chain { store, index, .. } = &*self.chain.clone();
        let Some((delivered, bodies)) = DeliveredBlock::uncommitted(store, block.clone())? else {
            return Ok(false);
        };
        let rule = self.enter_epoch_of(&block.header)?.replay_rule(&block.header);
        let ancestors = Vec::from_iter(branch.speculation.pending().map(|(preview, _)| preview));
        let Some(preview) = index.preview(committed, &ancestors, delivered, &rule)? else {
            return Ok(false);
        };
        let parent = branch.speculation.pending().next_back();
        let history = parent.map_or(&branch.history, |(_, parent)| &parent.history).clone();
        let transactions = preview.block.transactions_in(&bodies);
        let execution =
            self.execute(&preview.block, transactions, history, |it, b| it.speculate(b))?;

        if let Some(header) = execution.header().filter(|_| execution.is_awaited) {
            // Under Moonshot, the block commits with the votes for its child.
            let is_latest = self.voted.borrow().blocks.last() == Some(block);
            let awaits_vote = is_latest && self.epoch.protocol == Protocol::Moonshot;
            self.certification.on_speculated(header, awaits_vote);
        }
        branch.speculation.push(block.digest(), (preview, execution));
        Ok(true)
    }

    fn discard(&self, branch: &mut Branch) {
        if branch.speculation.discard() {
            self.application.discard();
        }
    }

    /// Returns the size of the block and its outcomes if it left any, and otherwise zero.
    fn execute_committed(&mut self, branch: &mut Branch) -> Result<u64, Error> {
        let height = self.height().next();
        let delivered = self.chain.block(height)?;
        let digest = delivered.block.digest();
        let execution = match branch.speculation.confirm(digest) {
            Some((preview, _)) if preview.block.delivery != delivered.delivery => {
                return Err(Error::Internal(format!(
                    "block {height} was not delivered as foreseen"
                )));
            }
            Some((_, execution)) => {
                self.application.confirm();
                self.speculated_blocks.inc();
                execution
            }
            None => {
                self.discard(branch);
                self.enter_epoch_of(&delivered.block.header)?;
                let transactions = delivered.transactions(&self.chain.store)?;
                let history = branch.history.clone();
                self.execute(&delivered, transactions, history, |it, block| it.execute(block))?
            }
        };
        (branch.tip, branch.history) = (Some(digest), execution.history.clone());
        let has_outcomes = !execution.results.entries.is_empty();
        let bytes = delivered.bytes() + execution.results.bytes() as u64;
        self.record(height, execution)?;
        self.throttle.note_committed(&delivered);
        Ok(if has_outcomes { bytes } else { 0 })
    }

    fn enter_epoch_of(&mut self, header: &Header) -> Result<&EpochInfo, Error> {
        if self.epoch.number != header.epoch {
            self.epoch = self.chain.store.epoch_of(header, Some(self.epoch.clone()))?;
        }
        Ok(&self.epoch)
    }

    fn execute(
        &self,
        delivered: &DeliveredBlock,
        transactions: Vec<(TxId, Bytes)>,
        history: Peaks,
        execute: Execute,
    ) -> Result<Execution, Error> {
        let (application, header) = (&*self.application, &delivered.block.header);
        self.throttle.note_executing(delivered);
        application.choose_rules(header.version, &self.epoch.parameters);
        let block = Block::new(header, transactions);
        let execution = execute(application, &block)
            .and_then(|outcomes| {
                Execution::new(application, (delivered, &block), outcomes, history)
            })
            .map_err(Error::Application)?;
        self.throttle.note_executed(execution.results.bytes());
        Ok(execution)
    }

    /// Stores the results of the next committed block, and has them certified.
    fn record(&mut self, height: Height, execution: Execution) -> Result<(), Error> {
        let log = &self.chain.results;
        if height <= self.recorded {
            if log.stored.header(height)?.as_ref() == execution.header() {
                self.executed.send_replace(height);
                return Ok(());
            }
            // The application has been fixed, or is not deterministic. The certificates will show which.
            self.reached = self.reached.min(height.minus(1));
            self.certification.start_at(height.minus(1))?;
        }
        self.recorded = height;
        let Execution { results, certifiable, is_awaited, .. } = execution;
        log.stored.put(height, &results, certifiable.as_ref().map(|(stored, _)| stored))?;
        self.executed.send_replace(height);
        let Some((stored, executed)) = certifiable else {
            return Ok(self.certification.on_executed_without_result(height)?);
        };
        log.cache(Arc::new(executed));
        let is_catching_up = self.chain.height() > height.plus(CATCHING_UP_BLOCKS);
        Ok(self.certification.on_executed(&stored.header, is_awaited && !is_catching_up)?)
    }

    /// Results go to disk first, since no block below the application's height is executed again.
    fn commit(&mut self) -> Result<(), Error> {
        self.reached = self.reached.max(self.height());
        self.chain.results.stored.sync(self.reached)?;
        self.application.commit().map_err(Error::Application)?;
        self.stored.send_replace(self.height().min(Height(self.application.applied_height())));
        Ok(())
    }
}
