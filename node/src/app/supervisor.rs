//! Executing on an application in another process, which may stop and come back at any height.
//! Nothing that it does stops the replica.

use std::{thread, time::Duration};

use super::{
    abci::{Abci, attach},
    executor::Executor,
};
use crate::{error::Error, runtime::shutdown::Shutdown};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub fn run(mut executor: Executor, abci: &Abci, shutdown: &Shutdown) -> Result<(), Error> {
    while !shutdown.has_begun() {
        let failure = match attach(abci, &executor.chain, &executor.results, executor.reached) {
            Ok(height) => {
                tracing::info!(height = height.0, "the application is attached");
                executor.executed.send_replace(height);
                abci.set_trouble(None);
                match executor.run(shutdown) {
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
