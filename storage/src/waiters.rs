//! Those who wait for something as it is after some block.

use std::sync::mpsc::{self, Receiver, Sender};

use suprabft_chain::Height;

/// Past this, the one that has waited longest is dropped.
const MAX_WAITERS: usize = 1024;

pub struct Waiters<T>(Vec<(Height, Sender<T>)>);

impl<T> Default for Waiters<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Waiters<T> {
    pub fn add(&mut self, height: Height) -> Receiver<T> {
        let (sender, receiver) = mpsc::channel();
        if self.0.len() == MAX_WAITERS {
            self.0.remove(0);
        }
        self.0.push((height, sender));
        receiver
    }

    /// Those for the block at `reached`. Those for earlier ones have come too late, and are dropped.
    pub fn take_due(&mut self, reached: Height) -> Vec<Sender<T>> {
        self.0.retain(|(height, _)| *height >= reached);
        let due = self.0.extract_if(.., |(height, _)| *height == reached);
        due.map(|(_, sender)| sender).collect()
    }
}
