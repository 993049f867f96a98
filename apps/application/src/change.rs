//! What a watch reports.

use bytes::Bytes;
use suprabft_crypto::struct_codec;

/// A key has been put, deleted, or has expired.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    pub height: u64,
    /// The changes of one transaction share theirs.
    pub revision: u64,
    pub key: Bytes,
    /// `None` if it has gone.
    pub value: Option<Bytes>,
    pub has_expired: bool,
}
struct_codec!(Change { height, revision, key, value, has_expired });

impl Change {
    pub fn new(height: u64, revision: u64, key: Bytes, value: Option<Bytes>) -> Self {
        Self { height, revision, key, value, has_expired: false }
    }
}
