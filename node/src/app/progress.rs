//! How far the application has got, and whether that is too far behind the chain.

use std::sync::Arc;

use suprabft_chain::Height;

use super::{abci::Abci, pace::Pace};
use crate::{chain::Chain, runtime::height::HeightWatch};

#[derive(Clone)]
pub struct Progress {
    pub executed: HeightWatch,
    pub chain: Arc<Chain>,
    /// In blocks.
    pub max_lag: u64,
    pub pace: Pace,
    pub abci: Option<Arc<Abci>>,
}

impl Progress {
    /// While this holds, the replica takes no transactions. It still votes.
    pub fn lags(&self) -> bool {
        self.executed.get() < self.least_height()
    }

    /// Why an application in another process executes nothing.
    pub fn trouble(&self) -> Option<String> {
        self.abci.as_ref()?.trouble()
    }

    pub async fn catch_up(&self) {
        self.executed.reach(self.least_height()).await;
        self.pace.keep().await;
    }

    fn least_height(&self) -> Height {
        self.chain.height().minus(self.max_lag)
    }
}
