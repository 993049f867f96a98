//! The thread that puts each synced block into the index, and tells those who wait for it.

use std::sync::Arc;

use suprabft_chain::Height;
use tokio::{sync::watch, time::Instant};

use super::{pending_set::PendingSet, telemetry::Telemetry};
use crate::{
    app::Pace,
    chain::Chain,
    error::Error,
    runtime::{height::HeightWatch, shutdown::Shutdown},
};

pub struct Deliverer {
    pub synced: HeightWatch,
    pub chain: Arc<Chain>,
    pub pending_set: Arc<PendingSet>,
    pub delivered: watch::Sender<Height>,
    pub pace: Pace,
    pub telemetry: Arc<Telemetry>,
}

impl Deliverer {
    pub fn run(self, shutdown: &Shutdown) -> Result<(), Error> {
        let chain = &self.chain;
        while self.synced.wait_above(chain.height(), shutdown) {
            let block = Arc::new(chain.index.deliver_next(&chain.store)?);
            chain.cache(block.clone());
            self.pending_set.settle(&block, &chain.index)?;
            let height = block.block.header.height;
            self.pace.note_delivered(height, Instant::now());
            self.delivered.send_replace(height);
            self.telemetry.delivered(&block);
        }
        Ok(())
    }
}
