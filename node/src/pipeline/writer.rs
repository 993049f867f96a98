//! The thread that persists the driver's writes, and sends the votes that waited for them.

use std::{
    sync::{Arc, mpsc::Receiver},
    thread,
    time::Duration,
};

use suprabft_chain::Height;
use suprabft_consensus::{Request, Synced, Write};
use suprabft_crypto::PublicKey;
use suprabft_storage::Store;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::{inbox::DriverHandle, network::Network, telemetry::Telemetry};
use crate::{error::Error, setup::watermark::Watermark};

#[derive(Default)]
pub struct Job {
    pub write: Write,
    /// Answered after the write, which may hold what they ask for.
    pub requests: Vec<(PublicKey, Request)>,
    pub on_sync: Vec<oneshot::Sender<()>>,
    /// Given back once the bulk data and requests have left memory.
    pub room: Vec<OwnedSemaphorePermit>,
}

impl Job {
    pub fn is_empty(&self) -> bool {
        self.write.is_empty() && self.requests.is_empty() && self.on_sync.is_empty()
    }

    pub fn is_awaited(&self) -> bool {
        self.write.will_sync() || !self.requests.is_empty() || !self.on_sync.is_empty()
    }

    /// Of its bulk data, as that is charged.
    pub fn bytes(&self) -> usize {
        self.room.iter().map(OwnedSemaphorePermit::num_permits).sum()
    }

    fn merge(&mut self, mut later: Self) {
        self.write.merge(later.write);
        self.requests.append(&mut later.requests);
        self.on_sync.append(&mut later.on_sync);
        self.room.append(&mut later.room);
    }
}

pub struct Writer {
    pub jobs: Receiver<Job>,
    pub store: Arc<Store>,
    pub watermark: Watermark,
    pub network: Arc<dyn Network>,
    pub driver: DriverHandle,
    /// The height of the chain on disk.
    pub synced: watch::Sender<Height>,
    /// Imitates a slow disk.
    pub sync_delay: Duration,
    pub telemetry: Arc<Telemetry>,
}

impl Writer {
    /// Runs until the driver is gone, or a write fails.
    pub fn run(mut self) -> Result<(), Error> {
        while let Ok(mut job) = self.jobs.recv() {
            // One sync covers all that queued up during the last.
            for later in self.jobs.try_iter() {
                job.merge(later);
            }
            self.carry_out(job)?;
        }
        Ok(())
    }

    fn carry_out(&mut self, job: Job) -> Result<(), Error> {
        let Job { mut write, requests, on_sync, room } = job;
        if !on_sync.is_empty() {
            write.demand_sync();
        }
        if let Some(synced) = self.persist(write)? {
            self.network.broadcast(synced.messages());
            let height = synced.height();
            self.driver.synced(synced);
            if let Some(height) = height {
                self.synced.send_replace(height);
            }
        }
        drop(room);
        for waiter in on_sync {
            _ = waiter.send(());
        }
        for (peer, request) in requests {
            self.network.answer(&peer, request);
        }
        Ok(())
    }

    /// `None` if the write needed no sync.
    fn persist(&mut self, write: Write) -> Result<Option<Synced>, Error> {
        if write.is_empty() {
            return Ok(None);
        }
        let will_sync = write.will_sync();
        let voting = write.state().cloned();
        let (written, took) = self.telemetry.time_write(|| {
            if will_sync {
                thread::sleep(self.sync_delay);
            }
            write.persist(&mut &*self.store)
        });
        let synced = written?;
        if !will_sync {
            return Ok(None);
        }
        self.telemetry.sync_seconds.observe(took.as_secs_f64());
        if let Some(state) = voting {
            self.watermark.follow(&state)?;
        }
        Ok(Some(synced))
    }
}
