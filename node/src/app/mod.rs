//! The replicated application, and the thread that runs it behind the chain.

mod divergence;
mod kv;

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
pub use divergence::{compare, invite_comparison};
use kv::KvStore;
use parking_lot::Mutex;
use suprabft_chain::{GenesisDigest, Height};
use suprabft_storage::{BlockResults, Results};
use tokio::sync::{Semaphore, watch};

use crate::{
    Block, Error, Outcome,
    chain::wait_above,
    setup::{home::Home, recovery},
    shared::Shared,
};

/// These bound what a restart executes again.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const COMMIT_BYTES: usize = 8 << 20;
const MAX_OUTCOME_BYTES: usize = 1 << 20;
/// For checks, and as many for queries. An application that is stuck holds up no other thread.
pub const APPLICATION_THREADS: usize = 4;

/// A failure of this replica, such as of its disk. It stops the replica.
pub type Fault = Box<dyn std::error::Error + Send + Sync>;

/// A deterministic program that every replica runs on the same blocks.
///
/// One thread calls [`execute`](Self::execute) and [`commit`](Self::commit). Others call
/// [`check`](Self::check) and [`query`](Self::query) at the same time.
pub trait Application: Send + Sync + 'static {
    /// Decides whether to take a transaction from a client. It should be quick.
    fn check(&self, _transaction: &Bytes) -> Result<(), String> {
        Ok(())
    }

    /// Applies the next block, and returns one outcome of at most 1 MiB for each transaction.
    ///
    /// A faulty validator can put any bytes into a block, so a bad transaction must give an `Err`
    /// outcome. A [`Fault`] or a panic would stop every replica.
    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault>;

    /// Stores the state together with the height of the last block executed, all or nothing.
    /// Nothing may be stored before this call. An application that lives in memory needs none.
    fn commit(&self) -> Result<(), Fault> {
        Ok(())
    }

    /// The height stored by the last commit, or 0. On a start, execution goes on from the next.
    fn applied_height(&self) -> u64;

    /// Answers from this replica's state, which may lag.
    fn query(&self, query: &Bytes) -> Outcome;
}

pub struct Execution {
    application: Box<dyn Application>,
    /// It is the key-value store, whose check never waits.
    pub is_built_in: bool,
    pub check_threads: Arc<Semaphore>,
    pub query_threads: Arc<Semaphore>,
    pub results: Results,
    executed: watch::Sender<Height>,
    pub comparisons: Mutex<divergence::Comparisons>,
}

impl Execution {
    /// Runs the program's `own` application, or else the key-value store, on a chain up to `tip`.
    pub fn open(
        home: &Home,
        genesis: GenesisDigest,
        tip: Height,
        own: Option<Box<dyn Application>>,
    ) -> Result<Self, Error> {
        let results = recovery::open_results(home, genesis)?;
        let reached = results.reached()?;
        let objection = |applied: Height| {
            if applied > tip {
                Some("it is ahead of the chain")
            } else if reached.is_some_and(|reached| applied > reached) {
                Some("the results of blocks that it has executed are lost")
            } else {
                None
            }
        };
        let is_built_in = own.is_none();
        let application = match own {
            Some(application) => application,
            None => Box::new(recovery::open_or_rebuild(
                &home.data().join("kv"),
                |path: &Path| KvStore::open(path, genesis),
                |store| objection(Height(store.applied_height())),
            )?),
        };
        let applied = Height(application.applied_height());
        if let Some(why) = objection(applied) {
            return Err(Error::Setup(format!(
                "the application is at height {applied}, and {why}; remove the application's \
                 state, and it is rebuilt from the chain"
            )));
        }
        results.truncate(applied)?;
        Ok(Self {
            application,
            is_built_in,
            check_threads: Semaphore::new(APPLICATION_THREADS).into(),
            query_threads: Semaphore::new(APPLICATION_THREADS).into(),
            results,
            executed: watch::Sender::new(applied),
            comparisons: Mutex::default(),
        })
    }

    pub fn height(&self) -> Height {
        *self.executed.borrow()
    }

    pub async fn reach(&self, height: Height) {
        _ = self.executed.subscribe().wait_for(|executed| *executed >= height).await;
    }

    /// While this holds, the replica takes no transactions. It still votes.
    pub fn lags(&self, shared: &Shared) -> bool {
        self.height() < least_height(shared)
    }

    pub async fn catch_up(&self, shared: &Shared) {
        self.reach(least_height(shared)).await;
    }

    pub fn check(&self, transaction: &Bytes) -> Result<(), String> {
        self.application.check(transaction).map_err(|reason| reason.chars().take(500).collect())
    }

    pub fn query(&self, query: &Bytes) -> Outcome {
        bounded(self.application.query(query))
    }

    /// Results go to disk first, since no block below the application's height is executed again.
    fn commit(&self) -> Result<(), Error> {
        self.results.sync(self.height())?;
        self.application.commit().map_err(Error::Application)
    }

    /// Returns the size of the transactions that left a result.
    fn execute(&self, block: &Block) -> Result<usize, Error> {
        let outcomes = self.application.execute(block).map_err(Error::Application)?;
        if outcomes.len() != block.transactions.len() {
            return Err(Error::Application("it must give one outcome for each transaction".into()));
        }
        let (mut results, mut bytes) = (BlockResults::default(), 0);
        for ((index, outcome), transaction) in (0..).zip(outcomes).zip(&block.transactions) {
            if !outcome.as_ref().is_ok_and(Bytes::is_empty) {
                let outcome = bounded(outcome);
                results
                    .entries
                    .push((index, (outcome.is_err(), outcome.unwrap_or_else(Into::into))));
                bytes += transaction.data.len();
            }
        }
        if !results.entries.is_empty() {
            self.results.put(Height(block.height), &results)?;
        }
        self.executed.send_replace(Height(block.height));
        Ok(bytes)
    }
}

fn least_height(shared: &Shared) -> Height {
    shared.chain.height().minus(shared.config.max_execution_lag)
}

fn bounded(outcome: Outcome) -> Outcome {
    let bytes = outcome.as_ref().map_or_else(String::len, Bytes::len);
    if bytes > MAX_OUTCOME_BYTES { Err("the outcome is larger than 1 MiB".into()) } else { outcome }
}

pub fn execute(shared: &Shared) -> Result<(), Error> {
    let Shared { chain, execution, .. } = shared;
    let (mut committed, mut bytes) = (Instant::now(), 0);
    while wait_above(shared, &chain.delivered, execution.height()) {
        let delivered = chain.block(execution.height().next())?;
        let block = Block::new(&delivered.block.header, delivered.transactions(&chain.store)?);
        bytes += execution.execute(&block)?;
        if bytes >= COMMIT_BYTES || committed.elapsed() >= COMMIT_INTERVAL {
            execution.commit()?;
            (committed, bytes) = (Instant::now(), 0);
        }
    }
    execution.commit()
}
