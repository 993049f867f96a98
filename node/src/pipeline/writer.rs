//! The thread that persists the driver's writes, and hands back the votes that waited for them.

use std::{
    sync::{Arc, mpsc::Receiver},
    thread,
    time::Duration,
};

use suprabft_chain::{Block, Height, Record};
use suprabft_consensus::{Synced, Write};
use suprabft_storage::Store;
use tokio::sync::watch;

use super::{inbox::DriverHandle, job::Job, network::Network, telemetry::Telemetry};
use crate::{app::Voted, error::Error, setup::watermark::Watermark};

/// The executor is told of so many of the latest.
const VOTED_BLOCKS: usize = 16;

pub struct Writer {
    pub jobs: Receiver<Job>,
    pub store: Arc<Store>,
    pub watermark: Watermark,
    pub network: Arc<dyn Network>,
    pub driver: DriverHandle,
    /// The height of the chain on disk.
    pub synced: watch::Sender<Height>,
    pub voted: watch::Sender<Voted>,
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
        let Job { mut write, requests, on_sync, permits } = job;
        if !on_sync.is_empty() {
            write.demand_sync();
        }
        let blocks = Vec::from_iter(write.records().iter().filter_map(|record| match record {
            Record::Block(block) => Some(block.clone()),
            _ => None,
        }));
        if let Some(synced) = self.persist(write)? {
            let height = synced.height();
            self.publish_votes(blocks, height);
            self.driver.synced(synced);
            if let Some(height) = height {
                self.synced.send_replace(height);
            }
        }
        drop(permits);
        for waiter in on_sync {
            _ = waiter.send(());
        }
        for (peer, request) in requests {
            self.network.answer(&peer, request);
        }
        Ok(())
    }

    /// The executor is woken only if no commit is about to wake it, and a client waits for a block.
    fn publish_votes(&self, blocks: Vec<Block>, committed: Option<Height>) {
        self.voted.send_if_modified(|voted| {
            let is_urgent = committed.is_none() && blocks.iter().any(|block| !block.is_empty());
            voted.committed = committed.unwrap_or(voted.committed);
            voted.blocks.extend(blocks);
            voted.blocks.retain(|block| block.header.height > voted.committed);
            voted.blocks.drain(..voted.blocks.len().saturating_sub(VOTED_BLOCKS));
            is_urgent
        });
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
