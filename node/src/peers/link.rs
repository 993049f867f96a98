//! All that a replica keeps about one admitted peer.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_consensus::mempool::MAX_OWN_BYTES;
use suprabft_crypto::PublicKey;
use suprabft_net::listener::ConnectionSlots;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{lane::Lane, queue::Queue, requests::Requests};
use crate::pipeline::piggyback::PIGGYBACK_BYTES;

/// Broadcasts share their bytes, so these two limits do not add up over peers.
const QUEUED_VOTE_BYTES: usize = 1 << 20;
const QUEUED_BULK_BYTES: usize = MAX_OWN_BYTES;
/// For about a second of rounds, should our disk pause.
const PIGGYBACK_CAPACITY: usize = 2 << 20;
/// Two, and room for their replacements while the old ones time out.
const CONNECTIONS_PER_PEER: usize = 8;

/// Where links count what they give up at a limit.
#[derive(Clone)]
pub struct Dropped {
    pub messages: Counter,
    pub requests: Counter,
    pub connections: Counter,
}

pub struct Link {
    pub key: PublicKey,
    /// Its address by our settings, and by its own word.
    pub configured: watch::Sender<Option<String>>,
    pub announced: Mutex<Option<String>>,
    pub requests: Requests,
    /// For the batches that came with its votes, until they are written.
    pub piggyback_capacity: Arc<Semaphore>,
    pub dropped_messages: Counter,
    /// The peer has called us, which cuts short the pause between our attempts to dial it.
    pub called: Notify,
    /// Why the last attempt failed.
    pub trouble: Mutex<Option<String>>,
    pub connections: ConnectionSlots,
    /// It ends all of the link's tasks.
    pub dismissed: CancellationToken,
    votes: PerLane,
    bulk: PerLane,
}

struct PerLane {
    queue: Queue,
    /// Replacing this ends the peer's call that it belongs to.
    inbound: Mutex<Option<DropGuard>>,
}

impl Link {
    pub fn new(
        key: PublicKey,
        address: Option<String>,
        dropped: &Dropped,
        dismissed: CancellationToken,
    ) -> Self {
        let lane = |limit| PerLane {
            queue: Queue::new(limit, dropped.messages.clone()),
            inbound: Mutex::default(),
        };
        Self {
            key,
            configured: watch::Sender::new(address),
            announced: Mutex::default(),
            requests: Requests::new(dropped.requests.clone()),
            piggyback_capacity: Arc::new(Semaphore::new(PIGGYBACK_CAPACITY)),
            dropped_messages: dropped.messages.clone(),
            called: Notify::new(),
            trouble: Mutex::default(),
            connections: ConnectionSlots::new(CONNECTIONS_PER_PEER, dropped.connections.clone()),
            dismissed,
            votes: lane(QUEUED_VOTE_BYTES),
            bulk: lane(QUEUED_BULK_BYTES),
        }
    }

    pub fn address(&self) -> Option<String> {
        self.configured.borrow().clone().or_else(|| self.announced.lock().clone())
    }

    /// Whether a small batch may go with our votes. On a link that is behind, it would hold them up.
    pub fn takes_piggyback(&self) -> bool {
        self.votes.queue.waiting_bytes() < PIGGYBACK_BYTES
    }

    pub fn queue(&self, lane: Lane) -> &Queue {
        &self.lane(lane).queue
    }

    /// Ends the peer's last call on `lane`. The result is cancelled when the new one should end.
    pub fn replace_inbound(&self, lane: Lane) -> CancellationToken {
        let call = self.dismissed.child_token();
        *self.lane(lane).inbound.lock() = Some(call.clone().drop_guard());
        call
    }

    /// Runs `task` for as long as the peer is admitted.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.dismissed.clone().run_until_cancelled_owned(task));
    }

    fn lane(&self, lane: Lane) -> &PerLane {
        match lane {
            Lane::Votes => &self.votes,
            Lane::Bulk => &self.bulk,
        }
    }
}
