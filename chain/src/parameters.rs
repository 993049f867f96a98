//! The limits that a chain chooses, in its genesis or by an epoch change.

use std::{ops::RangeInclusive, time::Duration};

use serde::{Deserialize, Serialize};
use suprabft_crypto::struct_codec;

use crate::{MAX_BATCH_BYTES, MAX_TRANSACTION_BYTES};

const TRANSACTION_BYTES: RangeInclusive<u64> = 1..=MAX_TRANSACTION_BYTES as u64;
/// A block must have room for the largest batch.
const BLOCK_BYTES: RangeInclusive<u64> = MAX_BATCH_BYTES as u64..=64 << 20;
const CLOCK_DRIFT_MS: RangeInclusive<u64> = 1_000..=3_600_000;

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
        check_range("max_transaction_bytes", self.max_transaction_bytes, TRANSACTION_BYTES)?;
        check_range("max_block_bytes", self.max_block_bytes, BLOCK_BYTES)?;
        check_range("max_clock_drift_ms", self.max_clock_drift_ms, CLOCK_DRIFT_MS)
    }

    pub fn max_clock_drift(&self) -> Duration {
        Duration::from_millis(self.max_clock_drift_ms)
    }
}

fn check_range(
    name: &'static str,
    value: u64,
    allowed: RangeInclusive<u64>,
) -> Result<(), ParameterError> {
    if allowed.contains(&value) {
        return Ok(());
    }
    Err(ParameterError { name, least: *allowed.start(), most: *allowed.end() })
}
