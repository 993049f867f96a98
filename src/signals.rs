//! Ending a command on a signal.

use anyhow::Result;
use futures::{FutureExt, future::select_all};
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::Kind;

/// Listens from this call on for Ctrl-C, SIGTERM and a closed terminal, and gives the first to come.
pub fn interruption() -> Result<impl Future<Output = SignalKind>> {
    first_of(&[SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])
}

/// Listens from this call on.
pub fn first_of(kinds: &[SignalKind]) -> Result<impl Future<Output = SignalKind> + use<>> {
    let mut arrivals = Vec::new();
    for &kind in kinds {
        let mut listener = signal(kind)?;
        arrivals.push(Box::pin(async move {
            listener.recv().await;
            kind
        }));
    }
    Ok(select_all(arrivals).map(|(kind, _index, _others)| kind))
}

/// Drops `work` on an interruption, so that it cleans up after itself.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        _ = interruption()? => Err(Kind::Interrupted.because("interrupted").into()),
        result = work => result,
    }
}
