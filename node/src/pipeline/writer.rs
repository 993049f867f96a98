//! The thread that persists the driver's writes, and sends the votes that waited for them.

use std::{sync::mpsc::Receiver, time::Instant};

use suprabft_consensus::{Message, Request, Synced, Write};
use suprabft_crypto::PublicKey;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::{Error, setup::watermark::Watermark, shared::Shared};

#[derive(Default)]
pub struct Job {
    pub write: Write,
    pub broadcasts: Vec<Message>,
    /// Answered after the write, which may hold what they ask for.
    pub requests: Vec<(PublicKey, Request)>,
    pub on_sync: Vec<oneshot::Sender<()>>,
    /// Given back once the bulk data and requests have left memory.
    pub room: Vec<OwnedSemaphorePermit>,
}

impl Job {
    pub fn is_empty(&self) -> bool {
        self.write.is_empty()
            && self.broadcasts.is_empty()
            && self.requests.is_empty()
            && self.on_sync.is_empty()
    }

    fn merge(mut self, mut later: Self) -> Self {
        self.write.merge(later.write);
        self.broadcasts.append(&mut later.broadcasts);
        self.requests.append(&mut later.requests);
        self.on_sync.append(&mut later.on_sync);
        self.room.append(&mut later.room);
        self
    }
}

/// Runs until the driver is gone, or a write fails.
pub fn run(shared: &Shared, watermark: &mut Watermark, jobs: &Receiver<Job>) -> Result<(), Error> {
    while let Ok(first) = jobs.recv() {
        // One sync covers all that queued up during the last.
        let Job { mut write, broadcasts, requests, on_sync, room } =
            jobs.try_iter().fold(first, Job::merge);
        if !on_sync.is_empty() {
            write.demand_sync();
        }
        let synced = if write.is_empty() { None } else { persist(shared, watermark, write)? };
        shared.links.broadcast(broadcasts.iter().chain(synced.iter().flat_map(Synced::messages)));
        if let Some(synced) = synced {
            let height = synced.height();
            shared.driver.synced(synced);
            height.into_iter().for_each(|height| _ = shared.chain.synced.send_replace(height));
        }
        drop(room);
        on_sync.into_iter().for_each(|waiting| _ = waiting.send(()));
        for (peer, request) in requests {
            shared.links.requested(&peer, request);
        }
    }
    Ok(())
}

/// `None` if the write needed no sync.
fn persist(
    shared: &Shared,
    watermark: &mut Watermark,
    write: Write,
) -> Result<Option<Synced>, Error> {
    let voting = write.state().cloned();
    let (syncs, began) = (write.will_sync(), Instant::now());
    *shared.writing_since.lock() = Some(began);
    let synced = write.persist(&mut &shared.chain.store)?;
    *shared.writing_since.lock() = None;
    if !syncs {
        return Ok(None);
    }
    shared.telemetry.metrics.sync_seconds.observe(began.elapsed().as_secs_f64());
    if let Some(state) = voting {
        watermark.follow(&state)?;
    }
    Ok(Some(synced))
}
