//! The tasks and threads of a running replica. None can be done without, so the end of one is the
//! end of all.

use std::{
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::shutdown::Shutdown;
use crate::error::{Error, no_threads};

/// A thread that is stuck is left behind after this, which is as safe as a crash. Docker, and the
/// shipped unit, kill a process after 10 s.
pub const STOP_TIME: Duration = Duration::from_secs(7);

pub struct Parts {
    shutdown: Shutdown,
    threads: Vec<JoinHandle<()>>,
}

impl Parts {
    pub fn new(shutdown: Shutdown) -> Self {
        Self { shutdown, threads: Vec::new() }
    }

    pub fn task(&self, task: impl Future<Output = ()> + Send + 'static) {
        let shutdown = self.shutdown.clone();
        let task = tokio::spawn(shutdown.token().clone().run_until_cancelled_owned(task));
        tokio::spawn(async move {
            if task.await.is_err() || !shutdown.has_begun() {
                shutdown.fail(Error::Internal("a task ended unexpectedly".into()));
            }
        });
    }

    /// `work` must return once the shutdown has begun, at which its thread is unparked.
    pub fn thread(
        &mut self,
        name: &str,
        work: impl FnOnce(&Shutdown) -> Result<(), Error> + Send + 'static,
    ) {
        let shutdown = self.shutdown.clone();
        let runtime = tokio::runtime::Handle::current();
        let run = move || {
            let _runtime = runtime.enter();
            // Also if it panics.
            let _stop_all = shutdown.token().clone().drop_guard();
            if let Err(error) = work(&shutdown) {
                shutdown.fail(error);
            }
        };
        match thread::Builder::new().name(name.into()).spawn(run) {
            Ok(thread) => self.threads.push(thread),
            Err(error) => self.shutdown.fail(no_threads(error)),
        }
    }

    /// Waits until the replica has stopped, and returns the failure that stopped it, if one did.
    pub async fn finish(self) -> Result<(), Error> {
        self.shutdown.token().cancelled().await;
        let deadline = Instant::now() + STOP_TIME;
        for thread in &self.threads {
            thread.thread().unpark();
        }
        for thread in self.threads {
            while !thread.is_finished() && Instant::now() < deadline {
                sleep(Duration::from_millis(1)).await;
            }
            let name = thread.thread().name().unwrap_or_default().to_owned();
            if !thread.is_finished() {
                tracing::warn!("stopping without the {name} thread, which is stuck");
            } else if thread.join().is_err() {
                self.shutdown.fail(Error::Internal(format!("the {name} thread panicked")));
            }
        }
        self.shutdown.take_failure().map_or(Ok(()), Err)
    }
}
