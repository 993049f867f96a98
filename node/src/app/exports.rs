//! Requests for the application's state as of some height, which the executor serves between blocks.

use std::sync::mpsc;

use parking_lot::Mutex;
use suprabft_application::{Fault, State};
use suprabft_chain::{Height, Peaks};
use suprabft_storage::Waiters;
use tokio::sync::Notify;

pub struct Export {
    pub state: Result<State<'static>, Fault>,
    /// Of the result headers.
    pub results: Peaks,
}

#[derive(Default)]
pub struct Exports {
    waiters: Mutex<Waiters<Export>>,
    pub(super) asked: Notify,
}

impl Exports {
    /// Nothing comes if a later block has been executed.
    pub fn at(&self, height: Height) -> mpsc::Receiver<Export> {
        let receiver = self.waiters.lock().add(height);
        self.asked.notify_one();
        receiver
    }

    pub(super) fn take_due(&self, executed: Height) -> Vec<mpsc::Sender<Export>> {
        self.waiters.lock().take_due(executed)
    }
}
