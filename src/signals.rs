//! Ending a command on a signal.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::Kind;

/// Listens from this call on for Ctrl-C, SIGTERM and a closed terminal.
pub fn interruption() -> Result<impl Future<Output = ()>> {
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let mut signals = kinds.map(signal).into_iter().collect::<Result<Vec<_>, _>>()?;
    Ok(async move {
        drop(futures::future::select_all(signals.iter_mut().map(|s| Box::pin(s.recv()))).await)
    })
}

/// Drops `work` on an interruption, so that it cleans up after itself.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        () = interruption()? => Err(Kind::Interrupted.because("interrupted").into()),
        result = work => result,
    }
}
