//! The ways into the driver's loop.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{EpochInfo, Height, SignedChange, Timestamp};
use suprabft_consensus::{Input, Status, Suspect, Synced, mempool::PeerView};
use suprabft_crypto::PublicKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::error::Unavailable;

const QUEUED_URGENT_INPUTS: usize = 256;
/// The most bulk data between the network and the disk, besides the batches that came with votes.
const BULK_BYTES: usize = 16 << 20;
/// Each piece counts as at least this much, so that their number is bounded too.
const MIN_BULK_CHARGE: usize = 4 << 10;
/// The most that waits for the disk in synced writes. Each counts as at least [`MIN_BULK_CHARGE`].
const WRITE_BYTES: usize = 4 << 20;
/// A loop that does not answer within this is not alive.
const LIVENESS: Duration = Duration::from_secs(5);

/// Where the replica stands.
pub struct View {
    pub now: Duration,
    pub status: Status,
    /// While the replica fetches what a recovery has kept, this is later than that of its status.
    pub epoch: Arc<EpochInfo>,
    pub tip_time: Timestamp,
    pub rejoining: bool,
    pub pending_change: Option<Arc<SignedChange>>,
    pub proved_height: Height,
    pub peers: BTreeMap<PublicKey, PeerView>,
    pub suspects: Vec<Suspect>,
    pub uncommitted_batches: usize,
    /// For how long the chain has not grown; and for how much of that there was work to do.
    pub unchanged_for: Duration,
    pub stuck_for: Duration,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are inputs, which a box would only slow")]
pub(super) enum Urgent {
    Input(Input),
    View(oneshot::Sender<View>),
}

#[expect(clippy::large_enum_variant, reason = "nearly all are inputs, which a box would only slow")]
pub(super) enum Bulk {
    Input(Input),
    /// These are told once all that came before is synced.
    Sync(Vec<oneshot::Sender<()>>),
}

/// The driver's end.
pub struct Inbox {
    pub(super) synced: mpsc::UnboundedReceiver<Synced>,
    pub(super) urgent: mpsc::Receiver<Urgent>,
    /// Each with its permit, to be held until it is written.
    pub(super) bulk: mpsc::UnboundedReceiver<(Bulk, OwnedSemaphorePermit)>,
    write_capacity: Arc<Semaphore>,
}

impl Inbox {
    /// A permit for a write of so many `bytes`, or all the capacity that is left. The driver never waits for
    /// it, since it must go on answering; see [`DriverHandle::is_write_queue_full`].
    pub(super) fn charge_write(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let left = self.write_capacity.available_permits() as u32;
        self.write_capacity.clone().try_acquire_many_owned(charge(bytes).min(left)).ok()
    }
}

/// Everyone else's end. A send fails only when the replica is stopping, and so is not reported.
#[derive(Clone)]
pub struct DriverHandle {
    /// Unbounded, so that the writer never waits; it holds one entry for each write.
    synced: mpsc::UnboundedSender<Synced>,
    urgent: mpsc::Sender<Urgent>,
    bulk: mpsc::UnboundedSender<(Bulk, OwnedSemaphorePermit)>,
    bulk_capacity: Arc<Semaphore>,
    write_capacity: Arc<Semaphore>,
}

impl DriverHandle {
    pub fn channel() -> (Self, Inbox) {
        let (synced, synced_receiver) = mpsc::unbounded_channel();
        let (urgent, urgent_receiver) = mpsc::channel(QUEUED_URGENT_INPUTS);
        let (bulk, bulk_receiver) = mpsc::unbounded_channel();
        let bulk_capacity = Arc::new(Semaphore::new(BULK_BYTES));
        let write_capacity = Arc::new(Semaphore::new(WRITE_BYTES));
        let handle =
            Self { synced, urgent, bulk, bulk_capacity, write_capacity: write_capacity.clone() };
        let inbox = Inbox {
            synced: synced_receiver,
            urgent: urgent_receiver,
            bulk: bulk_receiver,
            write_capacity,
        };
        (handle, inbox)
    }

    /// Call before the driver and the links are started, so that it is the first input.
    pub fn check_for_double_signing(&self) {
        let sent = self.urgent.try_send(Urgent::Input(Input::CheckForDoubleSigning));
        assert!(sent.is_ok(), "nothing else has been sent yet");
    }

    /// While it is, the peers' proposals and votes must be dropped, since each may cause another
    /// write. Bulk data has a limit of its own, and the timers alone cause no more than a round's
    /// votes.
    pub fn is_write_queue_full(&self) -> bool {
        self.write_capacity.available_permits() == 0
    }

    pub fn synced(&self, synced: Synced) {
        _ = self.synced.send(synced);
    }

    /// For what is small, and must not wait behind bulk data.
    pub async fn urgent(&self, input: Input) {
        _ = self.urgent.send(Urgent::Input(input)).await;
    }

    /// Waits while the disk is behind.
    pub async fn bulk(&self, input: Input, bytes: usize) {
        self.send_bulk(Bulk::Input(input), bytes).await;
    }

    /// For bulk data that came with votes, and so must not wait. It is held in the sender's own
    /// `capacity`. Returns whether there was any left.
    pub fn try_bulk(&self, input: Input, bytes: usize, capacity: &Arc<Semaphore>) -> bool {
        let Ok(permit) = capacity.clone().try_acquire_many_owned(charge(bytes)) else {
            return false;
        };
        _ = self.bulk.send((Bulk::Input(input), permit));
        true
    }

    /// Has `waiters` told once all the bulk data that was given so far is synced.
    pub async fn sync(&self, waiters: Vec<oneshot::Sender<()>>) {
        self.send_bulk(Bulk::Sync(waiters), 0).await;
    }

    async fn send_bulk(&self, bulk: Bulk, bytes: usize) {
        let permit = self.bulk_capacity.clone().acquire_many_owned(charge(bytes)).await;
        _ = self.bulk.send((bulk, permit.expect("it is never closed")));
    }

    /// Fails if the loop is stuck, or the replica is stopping.
    pub async fn view(&self) -> Result<View, Unavailable> {
        let (reply, view) = oneshot::channel();
        let ask = async {
            _ = self.urgent.send(Urgent::View(reply)).await;
            view.await
        };
        match tokio::time::timeout(LIVENESS, ask).await {
            Ok(Ok(view)) => Ok(view),
            _ => Err(Unavailable::Driver),
        }
    }
}

fn charge(bytes: usize) -> u32 {
    bytes.clamp(MIN_BULK_CHARGE, BULK_BYTES) as u32
}
