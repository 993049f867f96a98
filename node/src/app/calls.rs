//! Asking the application for a check or a query. If it is stuck, it holds up no other thread.

use std::{cell::Cell, sync::Arc, time::Duration};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_client::Outcome;

use super::{
    abci::Abci,
    application::{Application, bounded},
    open::Opened,
};
use crate::{
    error::Unavailable,
    runtime::blocking::{ThreadShare, spawn_blocking_if_large},
};

const CHECK_THREADS: usize = 4;
const QUERY_THREADS: usize = 4;
pub const APPLICATION_THREADS: usize = CHECK_THREADS + QUERY_THREADS;
/// How long a client's call waits for the application.
const ANSWER_TIME: Duration = Duration::from_secs(30);
const MAX_REASON_CHARACTERS: usize = 500;

/// Gives the application's reason for refusing a transaction.
pub type Check<'a> = &'a dyn Fn(&Bytes) -> Result<(), String>;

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

    /// Only ABCI has a `path`.
    pub async fn query(&self, path: String, query: Bytes) -> Result<Outcome, Unavailable> {
        if let Some(abci) = self.abci.clone() {
            let ask = move || abci.query_path(path, query).map(bounded);
            return self.in_time(self.query_threads.spawn_blocking(ask)).await?;
        }
        if !path.is_empty() {
            return Ok(Err("only an ABCI application takes a path".into()));
        }
        let application = self.application.clone();
        self.in_time(self.query_threads.spawn_blocking(move || bounded(application.query(&query))))
            .await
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
        Err(absent) => {
            failure.set(Some(absent));
            Err(String::new())
        }
    });
    failure.get().map_or(Ok(done), Err)
}
