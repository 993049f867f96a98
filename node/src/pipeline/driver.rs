//! The loop that runs the protocol. It never hashes a payload, checks a signature or waits for disk.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{EpochInfo, Height, SignedChange};
use suprabft_consensus::{
    Blocks, Effects, Event, Input, Message, Replica, Status, To, moonshot, supply::PeerView,
};
use suprabft_crypto::PublicKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::{Error, peers, pipeline::writer::Job, shared::Shared};

/// The most bulk data between the network and the disk.
const BULK_BYTES: usize = 16 << 20;
/// The most requests of peers, at up to 8 KiB each, that wait for a write.
const QUEUED_REQUESTS: usize = 4096;
/// Since each turn ends in a write, this also bounds what a vote's sync can wait behind.
const INPUTS_PER_TURN: usize = 64;
/// A loop that does not answer within this is not alive.
const LIVENESS: Duration = Duration::from_secs(5);

/// Where the replica stands.
pub struct View {
    pub now: Duration,
    pub status: Status,
    pub epoch: Arc<EpochInfo>,
    pub rejoining: bool,
    pub pending_change: Option<Arc<SignedChange>>,
    pub proved_height: Height,
    pub peers: BTreeMap<PublicKey, PeerView>,
    pub uncommitted_batches: usize,
    /// For how long the chain has not grown; and for how much of that there was work to do.
    pub unchanged_for: Duration,
    pub stuck_for: Duration,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are inputs, which a box would only slow")]
enum Urgent {
    Input(Input),
    View(oneshot::Sender<View>),
}

struct Bulk {
    input: Option<Input>,
    room: OwnedSemaphorePermit,
    on_sync: Vec<oneshot::Sender<()>>,
}

/// The ways into the loop. A send fails only when the replica is stopping, and so is not reported.
pub struct Inlets {
    urgent: mpsc::Sender<Urgent>,
    /// Unbounded, so that the writer never waits; it holds one entry for each write.
    synced: mpsc::UnboundedSender<Input>,
    bulk: mpsc::UnboundedSender<Bulk>,
    bulk_room: Arc<Semaphore>,
}

pub struct Inputs {
    urgent: mpsc::Receiver<Urgent>,
    synced: mpsc::UnboundedReceiver<Input>,
    bulk: mpsc::UnboundedReceiver<Bulk>,
}

pub fn channels() -> (Inlets, Inputs) {
    let (urgent, synced, bulk) =
        (mpsc::channel(256), mpsc::unbounded_channel(), mpsc::unbounded_channel());
    let bulk_room = Arc::new(Semaphore::new(BULK_BYTES));
    let inlets = Inlets { urgent: urgent.0, synced: synced.0, bulk: bulk.0, bulk_room };
    (inlets, Inputs { urgent: urgent.1, synced: synced.1, bulk: bulk.1 })
}

impl Inlets {
    pub async fn urgent(&self, input: Input) {
        _ = self.urgent.send(Urgent::Input(input)).await;
    }

    pub fn synced(&self, synced: suprabft_consensus::Synced) {
        _ = self.synced.send(Input::Synced(synced));
    }

    /// Waits while the disk is behind. `on_sync` is told once the input, and all before it, is synced.
    pub async fn bulk(
        &self,
        input: Option<Input>,
        bytes: usize,
        on_sync: Vec<oneshot::Sender<()>>,
    ) {
        let charge = bytes.clamp(4 << 10, BULK_BYTES) as u32;
        let room = self.bulk_room.clone().acquire_many_owned(charge).await;
        _ = self.bulk.send(Bulk { input, room: room.expect("it is never closed"), on_sync });
    }

    /// `None` if the loop is stuck, or the replica is stopping.
    pub async fn view(&self) -> Option<View> {
        let (reply, view) = oneshot::channel();
        let ask = async {
            self.urgent.send(Urgent::View(reply)).await.ok()?;
            view.await.ok()
        };
        tokio::time::timeout(LIVENESS, ask).await.ok()?
    }
}

struct Driver {
    shared: Arc<Shared>,
    replica: Replica,
    job: Job,
    request_room: Arc<Semaphore>,
    last_commit: Duration,
    last_idle: Duration,
}

pub async fn run(
    shared: Arc<Shared>,
    replica: Replica,
    mut inputs: Inputs,
    jobs: std::sync::mpsc::Sender<Job>,
) {
    let (started, zero) = (shared.started, Duration::ZERO);
    let mut driver = Driver {
        shared,
        replica,
        job: Job::default(),
        request_room: Arc::new(Semaphore::new(QUEUED_REQUESTS)),
        last_commit: zero,
        last_idle: zero,
    };
    let mut timer = std::pin::pin!(tokio::time::sleep_until(started));
    loop {
        tokio::select! {
            biased;
            Some(input) = inputs.synced.recv() => driver.handle(input),
            Some(urgent) = inputs.urgent.recv() => driver.take_urgent(urgent),
            Some(bulk) = inputs.bulk.recv() => driver.take_bulk(bulk),
            () = &mut timer => {}
        }
        for _ in 0..INPUTS_PER_TURN {
            let synced = inputs.synced.try_recv().map(|input| driver.handle(input)).is_ok();
            let urgent = inputs.urgent.try_recv().map(|next| driver.take_urgent(next)).is_ok();
            let bulk = inputs.bulk.try_recv().map(|next| driver.take_bulk(next)).is_ok();
            if !(synced || urgent || bulk) {
                break;
            }
        }
        driver.turn();
        let job = std::mem::take(&mut driver.job);
        if !job.is_empty() && jobs.send(job).is_err() {
            // The writer has failed, and is stopping the replica.
            return std::future::pending().await;
        }
        let deadline = started + driver.replica.deadline();
        if deadline != timer.deadline() {
            timer.as_mut().reset(deadline);
        }
    }
}

impl Driver {
    fn handle(&mut self, input: Input) {
        self.replica.handle(self.shared.now(), input);
    }

    fn take_urgent(&mut self, urgent: Urgent) {
        match urgent {
            Urgent::Input(input) => self.handle(input),
            Urgent::View(reply) => _ = reply.send(self.view()),
        }
    }

    fn take_bulk(&mut self, Bulk { input, room, mut on_sync }: Bulk) {
        input.into_iter().for_each(|input| self.handle(input));
        self.job.room.push(room);
        self.job.on_sync.append(&mut on_sync);
    }

    fn turn(&mut self) {
        let now = self.shared.now();
        let Effects { sends, write, requests, events } = self.replica.turn(now);
        // Before the sends, whose answers may already be of a new epoch.
        *self.shared.verifier.write() = self.replica.verifier();
        for (to, message) in sends {
            match (to, message) {
                // Entering a round is always synced, and this can share a packet with the vote that follows.
                (To::All, qc @ Message::Moonshot(moonshot::Message::Qc(_))) => {
                    self.job.broadcasts.push(qc)
                }
                (to, message) => self.shared.links.send(to, &message),
            }
        }
        self.job.write = write;
        for request in requests {
            // While the disk is stalled, those past the limit must be asked again.
            let Ok(place) = self.request_room.clone().try_acquire_owned() else {
                self.shared.telemetry.metrics.dropped.peer_requests.inc();
                continue;
            };
            self.job.room.push(place);
            self.job.requests.push(request);
        }
        self.shared.telemetry.observe(&events, self.replica.epoch());
        for event in events {
            self.react(event, now.elapsed);
        }
        if !self.replica.has_work() {
            self.last_idle = now.elapsed;
        }
    }

    fn react(&mut self, event: Event, now: Duration) {
        tracing::trace!(?event);
        match event {
            Event::Entered(..) => self.shared.intake.new_round(),
            Event::Committed { .. } => self.last_commit = now,
            Event::TimedOut(round, cause) => tracing::debug!(round = round.0, ?cause, "timed out"),
            Event::NewEpoch(epoch) => {
                peers::follow_epoch(&self.shared);
                let voting = self.replica.status().voting;
                tracing::info!(epoch = epoch.0, voting, "a new epoch has begun");
            }
            Event::Evidence { offender, act, round } => {
                tracing::error!(%offender, %act, round = round.0, "a validator signed twice");
            }
            Event::Conflict(height) => self.shared.fail(Error::Halted(format!(
                "another block than ours is proved at height {height}, so a third or more of the \
                 weight is faulty; keep all data and compare chains with the other operators"
            ))),
            Event::Rejoined => tracing::info!("rejoined; this key may sign again"),
            _ => {}
        }
    }

    fn view(&self) -> View {
        let now = self.shared.started.elapsed();
        View {
            now,
            status: self.replica.status(),
            epoch: self.replica.epoch().clone(),
            rejoining: self.replica.voting().rejoining,
            pending_change: self.replica.supply().pending_change().cloned(),
            proved_height: self.replica.supply().proved_height(),
            peers: self.replica.supply().peers().clone(),
            uncommitted_batches: self.replica.supply().uncommitted_batches(),
            unchanged_for: now - self.last_commit,
            stuck_for: now - self.last_commit.max(self.last_idle),
        }
    }
}
