//! What waits to be sent on one connection. Senders never wait: past the limit, messages are lost.

use std::collections::VecDeque;

use foldhash::HashSet;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_chain::BatchDigest;
use suprabft_consensus::Message;
use suprabft_crypto::codec::Codec;
use suprabft_proto::{Envelope, envelope::Content};
use tokio::sync::Notify;

/// What an envelope costs in memory besides its bytes.
const OVERHEAD: usize = 256;
/// The most batches that are remembered as being on their way.
const REMEMBERED_BATCHES: usize = 16_384;

#[derive(Default)]
struct State {
    /// Which connection is being served, if any.
    connection: Option<u64>,
    envelopes: VecDeque<Envelope>,
    bytes: usize,
    /// How many envelopes have been queued for this connection.
    queued: u64,
    /// The batches that it has yet to receive, each with the number of its envelope.
    on_the_way: VecDeque<(u64, BatchDigest)>,
    digests_on_the_way: HashSet<BatchDigest>,
}

#[derive(Default)]
pub struct Queue {
    limit: usize,
    state: Mutex<State>,
    filled: Notify,
    drained: Notify,
    dropped: Counter,
}

pub fn envelope(message: &Message) -> Envelope {
    Envelope { content: Some(Content::Consensus(message.encode().into())) }
}

pub fn size(envelope: &Envelope) -> usize {
    match &envelope.content {
        Some(Content::Consensus(encoding) | Content::Results(encoding)) => {
            encoding.len() + OVERHEAD
        }
        None => OVERHEAD,
    }
}

impl Queue {
    pub fn new(limit: usize, dropped: Counter) -> Self {
        Self { limit, dropped, ..Self::default() }
    }

    /// Empties the queue, and from now on serves `connection` alone.
    pub fn reset(&self, connection: Option<u64>) {
        let fresh = State { connection, ..State::default() };
        let old = std::mem::replace(&mut *self.state.lock(), fresh);
        self.dropped.inc_by(old.envelopes.len() as u64);
        self.filled.notify_waiters();
        self.drained.notify_waiters();
    }

    /// `batch` names the batch that the last of `envelopes` carries, if it carries one.
    pub fn push(&self, envelopes: &[Envelope], batch: Option<BatchDigest>) {
        let bytes: usize = envelopes.iter().map(size).sum();
        let mut state = self.state.lock();
        if state.connection.is_none() || state.bytes + bytes > self.limit {
            self.dropped.inc_by(envelopes.len() as u64);
            return;
        }
        state.bytes += bytes;
        state.envelopes.extend(envelopes.iter().cloned());
        state.queued += envelopes.len() as u64;
        if let Some(digest) = batch
            && state.on_the_way.len() < REMEMBERED_BATCHES
        {
            let number = state.queued;
            state.on_the_way.push_back((number, digest));
            state.digests_on_the_way.insert(digest);
        }
        drop(state);
        self.filled.notify_waiters();
    }

    pub fn waiting_bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// The peer has the first `received` envelopes of the connection.
    pub fn acknowledge(&self, received: u64) {
        let mut state = self.state.lock();
        while let Some((_, digest)) = state.on_the_way.pop_front_if(|(n, _)| *n <= received) {
            state.digests_on_the_way.remove(&digest);
        }
    }

    /// Whether the peer is sure to get this batch without its being sent again.
    pub fn is_on_the_way(&self, batch: &BatchDigest) -> bool {
        self.state.lock().digests_on_the_way.contains(batch)
    }

    /// `None` once `connection` is no longer the one served.
    pub async fn pop(&self, connection: u64) -> Option<Envelope> {
        loop {
            let filled = self.filled.notified();
            {
                let mut state = self.state.lock();
                if state.connection != Some(connection) {
                    return None;
                }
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
            {
                let state = self.state.lock();
                if state.bytes <= bytes {
                    return state.connection.is_some();
                }
            }
            drained.await;
        }
    }
}
