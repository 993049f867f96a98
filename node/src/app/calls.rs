//! Asking the application for a check, an estimate or a query. If it is stuck, it holds up no other
//! thread.

use std::{cell::Cell, sync::Arc, time::Duration};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_application::{Application, NoAnswer, Outcome};

use super::outcome_limit::bounded;
use crate::{
    error::Unavailable,
    fairness::ClientReads,
    runtime::blocking::{ThreadShare, spawn_blocking_if_large},
};

const CHECK_THREADS: usize = 4;
const QUERY_THREADS: usize = 4;
pub const APPLICATION_THREADS: usize = CHECK_THREADS + QUERY_THREADS;
/// How long a client's call waits for the application.
const ANSWER_TIME: Duration = Duration::from_secs(30);
const MAX_REASON_CHARACTERS: usize = 500;
/// A larger one would hold up other heavy clients for over a second.
const MAX_ESTIMATE: usize = 64 << 20;

/// Gives the application's reason for refusing a transaction.
pub type Check<'a> = &'a dyn Fn(&Bytes) -> Result<(), String>;
/// Gives the bytes that the application expects a transaction to read.
pub type Estimate<'a> = &'a dyn Fn(&Bytes) -> usize;

#[derive(Clone)]
pub struct Calls {
    application: Arc<dyn Application>,
    check_threads: ThreadShare,
    query_threads: ThreadShare,
    unanswered: Counter,
}

impl Calls {
    pub fn new(application: Arc<dyn Application>, unanswered: Counter) -> Self {
        Self {
            application,
            check_threads: ThreadShare::new(CHECK_THREADS),
            query_threads: ThreadShare::new(QUERY_THREADS),
            unanswered,
        }
    }

    /// Runs `work`, which is on transactions of so many `bytes`, where it may check them.
    pub async fn with_check<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(Check) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let application = self.application.clone();
        let work = move || with_verdicts(&*application, work);
        if self.application.check_may_block() {
            self.in_time(self.check_threads.spawn_blocking(work)).await?
        } else {
            spawn_blocking_if_large(bytes, work).await
        }
    }

    /// Whether an estimate for any of these could be above zero.
    pub fn may_read(&self, transactions: &[Bytes]) -> bool {
        transactions.iter().any(|transaction| self.application.may_read(transaction))
    }

    /// Runs `work` where it may ask for estimates, which can wait for the disk or for a block.
    pub async fn with_estimate<T: Send + 'static>(
        &self,
        may_read: bool,
        work: impl FnOnce(Estimate) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        if !may_read {
            return Ok(work(&|_| 0));
        }
        let application = self.application.clone();
        let estimate =
            move |transaction: &Bytes| application.estimate_reads(transaction).min(MAX_ESTIMATE);
        self.in_time(self.check_threads.spawn_blocking(move || work(&estimate))).await
    }

    pub async fn query(
        &self,
        reads: &ClientReads,
        path: String,
        query: Bytes,
    ) -> Result<Outcome, Unavailable> {
        let application = self.application.clone();
        let ask = move || application.try_query(&path, &query).map(bounded);
        let size = |answer: &Result<Outcome, _>| match answer {
            Ok(outcome) => outcome.as_ref().map_or_else(String::len, Bytes::len),
            Err(_) => 0,
        };
        let answer = self.in_time(reads.run_sized(&self.query_threads, ask, size)).await?;
        answer.map_err(|NoAnswer| Unavailable::Application)
    }

    async fn in_time<T>(&self, call: impl Future<Output = T>) -> Result<T, Unavailable> {
        tokio::time::timeout(ANSWER_TIME, call).await.map_err(|_| {
            self.unanswered.inc();
            Unavailable::Application
        })
    }
}

/// An application that gives no verdict has refused nothing, and another replica's may take it all.
fn with_verdicts<T>(
    application: &dyn Application,
    work: impl FnOnce(Check) -> T,
) -> Result<T, Unavailable> {
    let failure = Cell::new(None);
    let done = work(&|transaction| match application.try_check(transaction) {
        Ok(verdict) => {
            verdict.map_err(|reason| reason.chars().take(MAX_REASON_CHARACTERS).collect())
        }
        Err(NoAnswer) => {
            failure.set(Some(Unavailable::Application));
            Err(String::new())
        }
    });
    failure.get().map_or(Ok(done), Err)
}
