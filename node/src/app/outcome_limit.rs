//! The limit on the size of an outcome.

use bytes::Bytes;
use suprabft_application::Outcome;

const MAX_OUTCOME_BYTES: usize = 1 << 20;

/// An outcome that is too large becomes the same failure on every replica.
pub fn bounded(outcome: Outcome) -> Outcome {
    let bytes = outcome.as_ref().map_or_else(String::len, Bytes::len);
    if bytes > MAX_OUTCOME_BYTES { Err("the outcome is larger than 1 MiB".into()) } else { outcome }
}
