//! What waits to be sent on one connection. Senders never wait: past the limit, messages are lost.

use std::collections::VecDeque;

use parking_lot::Mutex;
use suprabft_proto::{Envelope, envelope::Content};
use tokio::sync::Notify;

#[derive(Default)]
struct State {
    /// Which connection is being served, if any.
    connection: Option<u64>,
    envelopes: VecDeque<Envelope>,
    bytes: usize,
}

pub struct Queue {
    limit: usize,
    state: Mutex<State>,
    filled: Notify,
    drained: Notify,
}

fn size(envelope: &Envelope) -> usize {
    match &envelope.content {
        Some(Content::Moonshot(layout)) => layout.len() + 256,
        _ => 256,
    }
}

impl Queue {
    pub fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::default(), filled: Notify::new(), drained: Notify::new() }
    }

    /// Empties the queue, and from now on serves `connection` alone.
    pub fn reset(&self, connection: Option<u64>) {
        *self.state.lock() = State { connection, ..State::default() };
        self.filled.notify_waiters();
        self.drained.notify_waiters();
    }

    pub fn push(&self, envelopes: &[Envelope]) {
        let (mut state, bytes) = (self.state.lock(), envelopes.iter().map(size).sum::<usize>());
        if state.connection.is_some() && state.bytes + bytes <= self.limit {
            state.bytes += bytes;
            state.envelopes.extend(envelopes.iter().cloned());
            drop(state);
            self.filled.notify_waiters();
        }
    }

    /// `None` once `connection` is no longer the one served.
    pub async fn pop(&self, connection: u64) -> Option<Envelope> {
        loop {
            let filled = self.filled.notified();
            {
                let mut state = self.state.lock();
                state.connection.filter(|served| *served == connection)?;
                if let Some(envelope) = state.envelopes.pop_front() {
                    state.bytes -= size(&envelope);
                    self.drained.notify_waiters();
                    return Some(envelope);
                }
            }
            filled.await;
        }
    }

    /// Waits until at most `bytes` are queued. Returns whether there is a connection.
    pub async fn drained_to(&self, bytes: usize) -> bool {
        loop {
            let drained = self.drained.notified();
            if let Some(state) = Some(self.state.lock()).filter(|state| state.bytes <= bytes) {
                return state.connection.is_some();
            }
            drained.await;
        }
    }
}
