//! How far the application has got, and whether that is too far behind the chain.

use std::{sync::Arc, time::Duration};

use suprabft_application::Application;
use suprabft_chain::Height;
use tokio::time::timeout;

use super::pace::Pace;
use crate::{chain::Chain, error::Unavailable, runtime::height::HeightWatch};

/// A replica is not ready while a block has waited this long to be executed.
const FAR_BEHIND: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct ExecutionProgress {
    pub executed: HeightWatch,
    pub chain: Arc<Chain>,
    /// In blocks.
    pub max_lag: u64,
    pub pace: Pace,
    pub application: Arc<dyn Application>,
}

impl ExecutionProgress {
    /// For how long the next block has waited, if the application is too far behind to serve clients.
    pub fn far_behind(&self) -> Option<Duration> {
        let lag = self.pace.lag();
        (lag >= FAR_BEHIND || self.is_past_max_lag()).then_some(lag)
    }

    /// While this holds, the replica takes no transactions. It still votes.
    fn is_past_max_lag(&self) -> bool {
        self.executed.get() < self.least_height()
    }

    /// Why the application executes nothing.
    pub fn trouble(&self) -> Option<String> {
        self.application.trouble()
    }

    /// For a stream, which can wait as long as it takes.
    pub async fn catch_up(&self) {
        self.executed.reach(self.least_height()).await;
        self.pace.keep(Height(u64::MAX)).await;
    }

    /// For a single call. While execution lags, a client whose last transaction was delivered at
    /// `height` must wait for that one, and others need not.
    pub async fn require_capacity(&self, height: Height) -> Result<(), Unavailable> {
        if self.is_past_max_lag() {
            return Err(Unavailable::ExecutionBehind);
        }
        timeout(FAR_BEHIND, self.pace.keep(height)).await.map_err(|_| Unavailable::ExecutionBehind)
    }

    fn least_height(&self) -> Height {
        self.chain.height().minus(self.max_lag)
    }
}
