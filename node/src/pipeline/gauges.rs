//! A handle on the pipeline that can only read.

use std::{sync::Arc, time::Duration};

use super::{
    backlog::Backlog,
    inbox::{DriverHandle, View},
    pending_set::PendingSet,
};
use crate::error::Unavailable;

/// The uncommitted transactions of this replica's own clients.
pub struct OwnPool {
    pub transactions: usize,
    /// What they take of `max_pool_bytes`.
    pub bytes: usize,
    /// For how long none of them has committed.
    pub waited: Duration,
    pub is_draining: bool,
}

pub struct Gauges {
    driver: DriverHandle,
    pending_set: Arc<PendingSet>,
    backlog: Arc<Backlog>,
}

impl Gauges {
    pub fn new(driver: DriverHandle, pending_set: Arc<PendingSet>, backlog: Arc<Backlog>) -> Self {
        Self { driver, pending_set, backlog }
    }

    /// Fails if the driver's loop is stuck, or the replica is stopping.
    pub async fn view(&self) -> Result<View, Unavailable> {
        self.driver.view().await
    }

    pub fn own_pool(&self) -> OwnPool {
        OwnPool {
            transactions: self.pending_set.pending(),
            bytes: self.backlog.used_bytes(),
            waited: self.backlog.waited(),
            is_draining: self.pending_set.is_draining(),
        }
    }
}
