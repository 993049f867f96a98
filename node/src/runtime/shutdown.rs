//! Stopping the whole replica, on request or for a failure in any part.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::Error;

#[derive(Clone, Default)]
pub struct Shutdown {
    token: CancellationToken,
    failure: Arc<Mutex<Option<Error>>>,
}

impl Shutdown {
    /// Stops the replica. The first cause is the one reported.
    pub fn fail(&self, error: impl Into<Error>) {
        self.failure.lock().get_or_insert(error.into());
        self.token.cancel();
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
