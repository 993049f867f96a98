//! The limits that a chain chooses, in its genesis or by an epoch change.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use suprabft_crypto::struct_codec;

use crate::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// Applies when a replica accepts a transaction, so lowering it strands none.
    pub max_transaction_bytes: u64,
    pub max_block_bytes: u64,
    pub max_clock_drift_ms: u64,
}
struct_codec!(Parameters { max_transaction_bytes, max_block_bytes, max_clock_drift_ms });

impl Default for Parameters {
    fn default() -> Self {
        Self {
            max_transaction_bytes: MAX_TRANSACTION_BYTES as u64,
            max_block_bytes: 16 << 20,
            max_clock_drift_ms: 10_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the parameter {name} must be between {least} and {most}")]
pub struct ParameterError {
    name: &'static str,
    least: u64,
    most: u64,
}

impl Parameters {
    pub fn check(&self) -> Result<(), ParameterError> {
        let within = |name, value, least, most| {
            (least..=most).contains(&value).then_some(()).ok_or(ParameterError {
                name,
                least,
                most,
            })
        };
        let (transaction, batch) = (MAX_TRANSACTION_BYTES as u64, MAX_BATCH_BYTES as u64);
        within("max_transaction_bytes", self.max_transaction_bytes, 1, transaction)?;
        within("max_block_bytes", self.max_block_bytes, batch, 64 << 20)?;
        within("max_clock_drift_ms", self.max_clock_drift_ms, 1_000, 3_600_000)
    }

    pub fn max_clock_drift(&self) -> Duration {
        Duration::from_millis(self.max_clock_drift_ms)
    }
}
