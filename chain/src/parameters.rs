//! The limits that a chain chooses, in its genesis or by an epoch change.

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use suprabft_crypto::codec::{Codec, DecodeError};

use crate::{MAX_BATCH_BYTES, MAX_TRANSACTION_BYTES};

const TRANSACTION_BYTES: RangeInclusive<u64> = 1..=MAX_TRANSACTION_BYTES as u64;
/// A block must have room for the largest batch.
const BLOCK_BYTES: RangeInclusive<u64> = MAX_BATCH_BYTES as u64..=64 << 20;
const CLOCK_DRIFT_MS: RangeInclusive<u64> = 1_000..=3_600_000;
const REPLAY_WINDOW: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3650 * 24 * 3600);
/// In the encoding, these bits of the drift say that a window follows, and that the store is of
/// version 2. So a chain with neither keeps its digests.
const HAS_WINDOW: u64 = 1 << 63;
const HAS_SECOND_KV: u64 = 1 << 62;
const FIRST_KV_VERSION: u64 = 1;
const LATEST_KV_VERSION: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// Applies when a replica accepts a transaction, so lowering it strands none.
    pub max_transaction_bytes: u64,
    pub max_block_bytes: u64,
    pub max_clock_drift_ms: u64,
    /// Which requests the store has executed in blocks of version 1. It has no effect on later blocks,
    /// and is kept because stored genesis files and epoch changes are hashed with it.
    #[serde(skip_serializing_if = "is_first")]
    pub kv_version: u64,
    /// For how much block time a delivered id is remembered. Without it, that is for ever.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub replay_window: Option<Duration>,
}

fn is_first(kv_version: &u64) -> bool {
    *kv_version == FIRST_KV_VERSION
}

impl Codec for Parameters {
    fn put(&self, out: &mut Vec<u8>) {
        (self.max_transaction_bytes, self.max_block_bytes).put(out);
        let drift = self.max_clock_drift_ms | if self.has_second_kv() { HAS_SECOND_KV } else { 0 };
        match self.replay_window {
            None => drift.put(out),
            Some(window) => (drift | HAS_WINDOW, window.as_millis() as u64).put(out),
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let (max_transaction_bytes, max_block_bytes) = Codec::take(input)?;
        let drift = u64::take(input)?;
        let mut replay_window = None;
        if drift & HAS_WINDOW != 0 {
            replay_window = Some(Duration::from_millis(u64::take(input)?));
        }
        let max_clock_drift_ms = drift & !(HAS_WINDOW | HAS_SECOND_KV);
        let kv_version =
            if drift & HAS_SECOND_KV == 0 { FIRST_KV_VERSION } else { LATEST_KV_VERSION };
        Ok(Self {
            max_transaction_bytes,
            max_block_bytes,
            max_clock_drift_ms,
            kv_version,
            replay_window,
        })
    }
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            max_transaction_bytes: MAX_TRANSACTION_BYTES as u64,
            max_block_bytes: 16 << 20,
            max_clock_drift_ms: 10_000,
            kv_version: FIRST_KV_VERSION,
            replay_window: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParameterError {
    #[error("the parameter {name} must be between {least} and {most}")]
    Range { name: &'static str, least: u64, most: u64 },
    #[error("the parameter replay_window must be between 1s and 3650days, in whole milliseconds")]
    Window,
}

impl Parameters {
    pub fn check(&self) -> Result<(), ParameterError> {
        check_range("max_transaction_bytes", self.max_transaction_bytes, TRANSACTION_BYTES)?;
        check_range("max_block_bytes", self.max_block_bytes, BLOCK_BYTES)?;
        check_range("max_clock_drift_ms", self.max_clock_drift_ms, CLOCK_DRIFT_MS)?;
        check_range("kv_version", self.kv_version, FIRST_KV_VERSION..=LATEST_KV_VERSION)?;
        let Some(window) = self.replay_window else { return Ok(()) };
        let is_whole = Duration::from_millis(window.as_millis() as u64) == window;
        if is_whole && REPLAY_WINDOW.contains(&window) {
            Ok(())
        } else {
            Err(ParameterError::Window)
        }
    }

    pub fn has_second_kv(&self) -> bool {
        !is_first(&self.kv_version)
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
    Err(ParameterError::Range { name, least: *allowed.start(), most: *allowed.end() })
}
