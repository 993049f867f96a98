//! Stopping the whole replica, on request or for a failure in any part.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::Error;

#[derive(Clone, Default)]
pub struct Shutdown {
    token: CancellationToken,
    failure: Arc<Mutex<Option<Error>>>,
    is_restart: Arc<AtomicBool>,
}

impl Shutdown {
    /// One that also begins when `stop` is cancelled.
    pub fn within(stop: &CancellationToken) -> Self {
        Self { token: stop.child_token(), ..Self::default() }
    }

    /// Stops the replica, and has it started again in this process.
    pub fn restart(&self) {
        self.is_restart.store(true, SeqCst);
        self.token.cancel();
    }

    pub fn is_restart(&self) -> bool {
        self.is_restart.load(SeqCst)
    }

    /// Stops the replica. The first cause is the one reported.
    pub fn fail(&self, error: impl Into<Error>) {
        self.failure.lock().get_or_insert(error.into());
        self.token.cancel();
    }

    /// Whether the cause is a failure of the storage.
    pub fn is_for_storage(&self) -> bool {
        matches!(*self.failure.lock(), Some(Error::Storage(_)))
    }

    /// Reports `cause` in place of the failure that has followed from it.
    pub fn correct_cause(&self, cause: Error) {
        *self.failure.lock() = Some(cause);
    }

    pub fn has_begun(&self) -> bool {
        self.token.is_cancelled()
    }

    /// It is cancelled when the shutdown begins, and cancelling it begins one.
    pub fn token(&self) -> &CancellationToken {
        &self.token
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.failure.lock().take()
    }
}
