//! Running work on Tokio's blocking threads, where it cannot hold up the tasks that carry votes.

use std::sync::Arc;

use tokio::{
    sync::Semaphore,
    task::{JoinError, JoinSet},
};

/// Work on fewer bytes than this takes less time than handing it to another thread.
const LIGHT_BYTES: usize = 32 << 10;

/// As Tokio's, but a panic in `work` is the caller's.
pub async fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// Runs `work` as a task, which ends with its caller.
///
/// A stream is not polled while its client reads nothing. Work that it awaits directly would then sit
/// on whatever turn or thread it has been granted.
pub async fn in_own_task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let mut tasks = JoinSet::from_iter([work]);
    joined(tasks.join_next().await.expect("it has one task")).await
}

async fn joined<T>(result: Result<T, JoinError>) -> T {
    match result {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and this task with it.
        Err(_) => std::future::pending().await,
    }
}

/// As [`spawn_blocking`], unless `work` is on so few `bytes` that it is quicker done here.
pub async fn spawn_blocking_if_large<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes < LIGHT_BYTES { work() } else { spawn_blocking(work).await }
}

/// A share of the blocking threads, so that one kind of work cannot take them all.
#[derive(Clone)]
pub struct ThreadShare(Arc<Semaphore>);

impl ThreadShare {
    pub fn new(threads: usize) -> Self {
        Self(Arc::new(Semaphore::new(threads)))
    }

    /// The thread counts as taken until `work` ends, even if nobody waits for it any more.
    pub async fn spawn_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let thread = self.0.clone().acquire_owned().await;
        spawn_blocking(move || {
            let _thread = thread;
            work()
        })
        .await
    }
}
