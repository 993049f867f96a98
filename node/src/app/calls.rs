//! Asking the application for a check, an estimate or a query. If it is stuck, it holds up no other
//! thread.

use std::{cell::Cell, sync::Arc, time::Duration};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_abci::{Abci, NoAnswer};
use suprabft_application::{Application, Outcome};
use suprabft_kv::store::reading_request;

use super::{open::Opened, outcome_limit::bounded};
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
    abci: Option<Arc<Abci>>,
    check_may_wait: bool,
    check_threads: ThreadShare,
    query_threads: ThreadShare,
    unanswered: Counter,
}

impl Calls {
    pub fn new(opened: &Opened, unanswered: Counter) -> Self {
        Self {
            application: opened.application.clone(),
            abci: opened.abci.clone(),
            check_may_wait: opened.built_in.is_none(),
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
        if let Some(abci) = self.abci.clone() {
            let checking = self.check_threads.spawn_blocking(move || check_by(&abci, work));
            return self.in_time(checking).await?;
        }
        let application = self.application.clone();
        let check = move |transaction: &Bytes| application.check(transaction).map_err(shorten);
        if self.check_may_wait {
            self.in_time(self.check_threads.spawn_blocking(move || work(&check))).await
        } else {
            Ok(spawn_blocking_if_large(bytes, move || work(&check)).await)
        }
    }

    /// Whether an estimate for any of these could be above zero, as far as is known without asking.
    pub fn may_read(&self, transactions: &[Bytes]) -> bool {
        if self.check_may_wait {
            return self.abci.is_none();
        }
        transactions.iter().any(|transaction| reading_request(transaction).is_some())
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

    /// Only ABCI has a `path`.
    pub async fn query(
        &self,
        reads: &ClientReads,
        path: String,
        query: Bytes,
    ) -> Result<Outcome, Unavailable> {
        let (application, abci) = (self.application.clone(), self.abci.clone());
        let ask = move || match &abci {
            Some(abci) => abci.query_path(path.clone(), query.clone()).map(bounded),
            None if path.is_empty() => Ok(bounded(application.query(&query))),
            None => Ok(Err("only an ABCI application takes a path".into())),
        };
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

fn shorten(reason: String) -> String {
    reason.chars().take(MAX_REASON_CHARACTERS).collect()
}

/// An application that gives no verdict has refused nothing, and another replica's may take it all.
fn check_by<T>(abci: &Abci, work: impl FnOnce(Check) -> T) -> Result<T, Unavailable> {
    let failure = Cell::new(None);
    let done = work(&|transaction| match abci.check_tx(transaction) {
        Ok(verdict) => verdict.map_err(shorten),
        Err(NoAnswer) => {
            failure.set(Some(Unavailable::Application));
            Err(String::new())
        }
    });
    failure.get().map_or(Ok(done), Err)
}
