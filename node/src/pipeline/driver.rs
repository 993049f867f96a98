//! The loop that runs the protocol. It never hashes a large payload, checks a signature or waits for
//! the disk.

use std::{
    pin::pin,
    sync::{Arc, mpsc},
    time::Duration,
};

use futures::future::poll_immediate;
use prometheus_client::metrics::counter::Counter;
use suprabft_chain::EpochInfo;
use suprabft_consensus::{
    Blocks, Effects, Event, Input, MessageVerifier, Replica, Request, Synced,
};
use suprabft_crypto::PublicKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::{
    inbox::{Bulk, Inbox, Urgent, View},
    job::Job,
    piggyback::Piggyback,
    telemetry::Telemetry,
};
use crate::{
    error::Error,
    runtime::{clock::Clock, height::HeightWatch, shutdown::Shutdown},
};

/// The most requests of peers, at up to 8 KiB each, that wait for a write.
const QUEUED_REQUESTS: usize = 4096;
/// Since each turn ends in a write, this also bounds what a vote's sync can wait behind.
const INPUTS_PER_TURN: usize = 64;

/// What the driver keeps up to date for others, as of its last turn.
pub struct Published {
    pub verifier: watch::Sender<MessageVerifier>,
    pub epoch: watch::Sender<Arc<EpochInfo>>,
    /// Whether the batcher should wait no longer: the chain is at rest, or its batch can go with
    /// votes.
    pub batch_is_due: watch::Sender<bool>,
}

impl Published {
    pub fn new(replica: &Replica) -> Self {
        Self {
            verifier: watch::Sender::new(replica.verifier()),
            epoch: watch::Sender::new(replica.epoch().clone()),
            batch_is_due: watch::Sender::new(true),
        }
    }
}

/// Where the effects of a turn go.
pub struct Outlets {
    pub writer: mpsc::Sender<Job>,
    pub peers: Piggyback,
    pub published: Published,
    pub telemetry: Arc<Telemetry>,
    pub dropped_requests: Counter,
    pub shutdown: Shutdown,
}

pub struct Driver {
    replica: Replica,
    clock: Clock,
    delivered: HeightWatch,
    outlets: Outlets,
    /// What there is for the writer so far, and since when.
    job: Job,
    job_since: Option<Duration>,
    /// Since the batcher was last given its cue.
    has_synced: bool,
    request_capacity: Arc<Semaphore>,
    last_commit: Duration,
    last_idle: Duration,
}

impl Driver {
    pub fn new(replica: Replica, clock: Clock, delivered: HeightWatch, outlets: Outlets) -> Self {
        Self {
            replica,
            clock,
            delivered,
            outlets,
            job: Job::default(),
            job_since: None,
            has_synced: false,
            request_capacity: Arc::new(Semaphore::new(QUEUED_REQUESTS)),
            last_commit: Duration::ZERO,
            last_idle: Duration::ZERO,
        }
    }

    /// It runs the `batcher` too, so that it can have a batch sealed just before votes leave.
    pub async fn run(mut self, mut inbox: Inbox, batcher: impl Future<Output = ()>) {
        let mut batcher = pin!(batcher);
        let mut timer = pin!(tokio::time::sleep_until(self.clock.instant(Duration::ZERO)));
        let mut delivered = self.delivered.get();
        loop {
            tokio::select! {
                biased;
                () = &mut batcher => return,
                Some(synced) = inbox.synced.recv() => self.take_synced(synced),
                Some(urgent) = inbox.urgent.recv() => self.take_urgent(urgent),
                Some((bulk, permit)) = inbox.bulk.recv() => self.take_bulk(bulk, permit),
                () = self.delivered.reach(delivered.next()), if self.replica.awaits_delivery() => {}
                () = &mut timer => {}
            }
            self.take_waiting(&mut inbox);
            // A batch that must go alone would only hold up the votes, here and at each peer.
            if std::mem::take(&mut self.has_synced) && self.outlets.peers.is_open() {
                self.set_batch_is_due(true);
                if poll_immediate(&mut batcher).await.is_some() {
                    return;
                }
                self.take_one_of_each(&mut inbox);
            }
            delivered = self.delivered.get();
            self.handle(Input::Delivered(delivered));
            self.turn();
            self.set_batch_is_due(!self.replica.has_work());
            if let Some(job) = self.take_due_job(&inbox)
                && self.outlets.writer.send(job).is_err()
            {
                // The writer has failed, and is stopping the replica.
                return std::future::pending().await;
            }
            let deadline = self.clock.instant(self.replica.deadline());
            if deadline != timer.deadline() {
                timer.as_mut().reset(deadline);
            }
        }
    }

    fn take_due_job(&mut self, inbox: &Inbox) -> Option<Job> {
        if self.job.is_empty() {
            self.job.permits.clear();
            return None;
        }
        let now = self.clock.now().elapsed;
        let waited = now - *self.job_since.get_or_insert(now);
        if !self.job.is_due(waited) {
            return None;
        }
        self.job_since = None;
        if self.job.write.will_sync() {
            let permit = inbox.charge_write(self.job.block_bytes());
            self.job.permits.extend(permit);
        }
        Some(std::mem::take(&mut self.job))
    }

    fn set_batch_is_due(&self, is_due: bool) {
        let published = &self.outlets.published.batch_is_due;
        published.send_if_modified(|was_due| std::mem::replace(was_due, is_due) != is_due);
    }

    fn take_waiting(&mut self, inbox: &mut Inbox) {
        for _ in 0..INPUTS_PER_TURN {
            if !self.take_one_of_each(inbox) {
                break;
            }
        }
    }

    /// Returns whether there was anything.
    fn take_one_of_each(&mut self, inbox: &mut Inbox) -> bool {
        let mut took_any = false;
        if let Ok(synced) = inbox.synced.try_recv() {
            self.take_synced(synced);
            took_any = true;
        }
        if let Ok(urgent) = inbox.urgent.try_recv() {
            self.take_urgent(urgent);
            took_any = true;
        }
        if let Ok((bulk, permit)) = inbox.bulk.try_recv() {
            self.take_bulk(bulk, permit);
            took_any = true;
        }
        took_any
    }

    fn handle(&mut self, input: Input) {
        self.replica.handle(self.clock.now(), input);
    }

    fn take_synced(&mut self, synced: Synced) {
        self.has_synced = true;
        self.outlets.peers.add_votes(synced.messages());
        self.handle(Input::Synced(synced));
    }

    fn take_urgent(&mut self, urgent: Urgent) {
        match urgent {
            Urgent::Input(input) => self.handle(input),
            Urgent::View(reply) => _ = reply.send(self.view()),
        }
    }

    fn take_bulk(&mut self, bulk: Bulk, permit: OwnedSemaphorePermit) {
        match bulk {
            Bulk::Input(input) => self.handle(input),
            Bulk::Sync(mut waiters) => self.job.on_sync.append(&mut waiters),
        }
        self.job.permits.push(permit);
    }

    fn turn(&mut self) {
        let now = self.clock.now();
        let Effects { sends, write, requests, events } = self.replica.turn(now);
        // Before the sends, whose answers may already be of a new epoch.
        self.publish();
        self.outlets.peers.send(sends);
        self.job.write.merge(write);
        for request in requests {
            self.queue_request(request);
        }
        self.outlets.telemetry.observe(&events, self.replica.epoch());
        for event in events {
            self.react(event, now.elapsed);
        }
        if !self.replica.has_work() {
            self.last_idle = now.elapsed;
        }
    }

    fn publish(&self) {
        let Published { verifier, epoch, .. } = &self.outlets.published;
        verifier.send_replace(self.replica.verifier());
        let is_new_epoch = epoch.borrow().number != self.replica.epoch().number;
        if is_new_epoch {
            epoch.send_replace(self.replica.epoch().clone());
        }
    }

    /// While the disk is stalled, those past the limit must be asked again.
    fn queue_request(&mut self, request: (PublicKey, Request)) {
        let Ok(permit) = self.request_capacity.clone().try_acquire_owned() else {
            self.outlets.dropped_requests.inc();
            return;
        };
        self.job.permits.push(permit);
        self.job.requests.push(request);
    }

    fn react(&mut self, event: Event, now: Duration) {
        tracing::trace!(?event);
        match event {
            Event::Committed { .. } => self.last_commit = now,
            Event::TimedOut(round, cause) => tracing::debug!(round = round.0, ?cause, "timed out"),
            Event::NewEpoch(epoch) => {
                let voting = self.replica.status().voting;
                tracing::info!(epoch = epoch.0, voting, "a new epoch has begun");
            }
            Event::Evidence { offender, act, round } => {
                tracing::error!(%offender, %act, round = round.0, "a validator signed twice");
            }
            Event::Conflict(height) => self.outlets.shutdown.fail(Error::Halted(format!(
                "another block than ours is proved at height {height}, so a third or more of the \
                 weight is faulty; keep all data and compare chains with the other operators"
            ))),
            Event::ForgotVote(round) => tracing::warn!(
                round = round.0,
                "a peer has a signature of this key that the data does not record; rejoining before voting"
            ),
            Event::Rejoined => tracing::info!("rejoined; this key may sign again"),
            _ => {}
        }
    }

    fn view(&self) -> View {
        let now = self.clock.now().elapsed;
        let mempool = self.replica.mempool();
        View {
            now,
            status: self.replica.status(),
            epoch: Arc::new(self.replica.epoch().present()),
            tip_time: mempool.tip().time,
            rejoining: self.replica.voting().is_rejoining(),
            pending_change: mempool.pending_change().cloned(),
            proved_height: mempool.proved_height(),
            peers: mempool.peers().clone(),
            suspects: self.replica.suspects(),
            uncommitted_batches: mempool.uncommitted_batches(),
            unchanged_for: now - self.last_commit,
            stuck_for: now - self.last_commit.max(self.last_idle),
        }
    }
}
