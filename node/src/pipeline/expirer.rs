//! The task that gives up a transaction after half the replay window, even if no block commits.

use std::{sync::Arc, time::Duration};

use suprabft_chain::EpochInfo;
use tokio::{sync::watch, time::sleep};

use super::pending_set::PendingSet;
use crate::runtime::clock::wall_clock;

/// It looks so many times in a window, and at least this often.
const LOOKS_PER_WINDOW: u32 = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub async fn run(pending_set: Arc<PendingSet>, epoch: watch::Receiver<Arc<EpochInfo>>) {
    loop {
        let window = epoch.borrow().parameters.replay_window;
        let mut pause = LONGEST_PAUSE;
        if let Some(window) = window {
            pending_set.expire_until(wall_clock().before(window / 2));
            pause = pause.min(window / LOOKS_PER_WINDOW);
        }
        sleep(pause).await;
    }
}
