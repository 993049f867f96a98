//! The tasks and threads of a running replica. None can be done without, so the end of one is the
//! end of all.

use std::{
    sync::Arc,
    thread::{
        JoinHandle, {self},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep};

use crate::{Error, error::no_threads, shared::Shared};

/// A thread that is stuck is left behind after this, which is as safe as a crash. Docker, and the
/// shipped unit, kill a process after 10 s.
pub const STOP_TIME: Duration = Duration::from_secs(7);

pub struct Parts {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Parts {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, threads: Vec::new() }
    }

    pub fn task(&self, task: impl Future<Output = ()> + Send + 'static) {
        let shared = self.shared.clone();
        let task = tokio::spawn(shared.stop.clone().run_until_cancelled_owned(task));
        tokio::spawn(async move {
            if task.await.is_err() || !shared.stop.is_cancelled() {
                shared.fail(Error::Internal("a task ended unexpectedly".into()));
            }
        });
    }

    /// `work` must return once the replica is stopping, at which its thread is unparked.
    pub fn thread(
        &mut self,
        name: &str,
        work: impl FnOnce(&Shared) -> Result<(), Error> + Send + 'static,
    ) {
        let (shared, runtime) = (self.shared.clone(), tokio::runtime::Handle::current());
        let run = move || {
            let (_runtime, _stop_all) = (runtime.enter(), shared.stop.clone().drop_guard());
            if let Err(error) = work(&shared) {
                shared.fail(error);
            }
        };
        match thread::Builder::new().name(name.into()).spawn(run) {
            Ok(thread) => self.threads.push(thread),
            Err(error) => self.shared.fail(no_threads(error)),
        }
    }

    /// Waits until the replica has stopped, and returns the failure that stopped it, if one did.
    pub async fn finish(self) -> Result<(), Error> {
        self.shared.stop.cancelled().await;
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
                self.shared.fail(Error::Internal(format!("the {name} thread panicked")));
            }
        }
        let failure = self.shared.failure.lock().take();
        failure.map_or(Ok(()), Err)
    }
}
