//! Executing on an application in another process, which may stop and come back at any height.
//! Nothing that it does stops the replica.

use std::{sync::Arc, thread, time::Duration};

use bytes::Bytes;
use suprabft_abci::{Abci, History, attach};
use suprabft_application::{Application, Fault};
use suprabft_chain::{EpochInfo, Genesis, Header, Height};

use super::executor::Executor;
use crate::{chain::Chain, error::Error, runtime::shutdown::Shutdown};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub fn run(mut executor: Executor, abci: &Abci, shutdown: &Shutdown) -> Result<(), Error> {
    let history: Arc<dyn History> = Arc::new(StoredHistory { chain: executor.chain.clone() });
    while !shutdown.has_begun() {
        let failure = match attach(abci, &history, executor.reached) {
            Ok(height) => {
                tracing::info!(height = height.0, "the application is attached");
                executor.executed.send_replace(height);
                abci.set_trouble(None);
                let lost = abci.lost().map_err(|absent| Error::Application(absent.into()));
                match lost.and_then(|lost| executor.run(shutdown, &lost)) {
                    Err(Error::Application(failure)) => failure,
                    ended => return ended,
                }
            }
            Err(failure) => failure,
        };
        if abci.set_trouble(Some(failure.to_string())) && !shutdown.has_begun() {
            tracing::error!("{}", abci.trouble().unwrap_or_default());
        }
        // The same run of it would fail in the same way, perhaps after it has half done a block.
        loop {
            thread::park_timeout(RETRY_PAUSE);
            if shutdown.has_begun() || !abci.is_connected() {
                break;
            }
        }
    }
    Ok(())
}

/// A call that the application does not answer would otherwise hold up the replica's stop.
pub fn hang_up_at_stop(abci: &Abci, shutdown: &Shutdown) -> Result<(), Error> {
    while !shutdown.has_begun() {
        thread::park();
    }
    abci.hang_up();
    Ok(())
}

struct StoredHistory {
    chain: Arc<Chain>,
}

impl History for StoredHistory {
    fn origin(&self) -> &Genesis {
        self.chain.store.genesis().origin()
    }

    fn earliest(&self) -> Height {
        self.chain.earliest()
    }

    fn header(&self, height: Height) -> Result<Header, Fault> {
        Ok(self.chain.block(height)?.block.header.clone())
    }

    fn epoch_of(&self, header: &Header, likely: Option<EpochInfo>) -> Result<EpochInfo, Fault> {
        Ok(self.chain.store.epoch_of(header, likely)?)
    }

    fn transactions(&self, height: Height) -> Result<Vec<Bytes>, Fault> {
        let transactions = self.chain.block(height)?.transactions(&self.chain.store)?;
        Ok(transactions.into_iter().map(|(_, data)| data).collect())
    }

    fn summary(&self, height: Height) -> Result<Bytes, Fault> {
        Ok(self.chain.results.stored.get(height)?.summary())
    }
}
