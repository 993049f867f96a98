//! Requests for the application's state as of some height, which the executor serves between blocks.

use std::sync::mpsc;

use parking_lot::Mutex;
use suprabft_chain::Height;
use suprabft_crypto::Hash;
use tokio::sync::Notify;

use super::application::State;
use crate::error::Fault;

/// Past this, the oldest request is dropped.
const MAX_WAITING: usize = 1024;

pub struct Export {
    pub state: Result<State<'static>, Fault>,
    /// The running digest of the outcomes.
    pub results: Hash,
}

#[derive(Default)]
pub struct Exports {
    waiting: Mutex<Vec<(Height, mpsc::Sender<Export>)>>,
    pub(super) asked: Notify,
}

impl Exports {
    /// Nothing comes if a later block has been executed.
    pub fn at(&self, height: Height) -> mpsc::Receiver<Export> {
        let (sender, receiver) = mpsc::channel();
        let mut waiting = self.waiting.lock();
        if waiting.len() == MAX_WAITING {
            waiting.remove(0);
        }
        waiting.push((height, sender));
        self.asked.notify_one();
        receiver
    }

    pub(super) fn take_due(&self, executed: Height) -> Vec<mpsc::Sender<Export>> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|(height, _)| *height >= executed);
        waiting.extract_if(.., |(height, _)| *height == executed).map(|(_, to)| to).collect()
    }
}
