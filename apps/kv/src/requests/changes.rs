//! What a watch reports.

use bytes::Bytes;
use suprabft_crypto::{Hash, codec::Codec, sha256, struct_codec, tagged};
use suprabft_proto::GetChangesRequest;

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

/// The next changes of a watch. Those of one revision are never split.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The watch has now shown all up to this height.
    pub through: u64,
    pub changes: Vec<Change>,
}
struct_codec!(Changes { through, changes });

impl Changes {
    /// Makes the request that this page answers into that for the next.
    pub fn advance(&self, request: &mut GetChangesRequest) {
        request.from = self.through.saturating_add(1);
        if let Some(last) = self.changes.last() {
            request.after_revision = last.revision;
        }
    }
}

/// What a replica signs with the encoding of a page.
pub fn changes_digest(request: &GetChangesRequest, page: &Bytes) -> Hash {
    let mut encoding = tagged("kv-changes", &request.prefix);
    (request.from, (request.to, request.after_revision)).put(&mut encoding);
    page.put(&mut encoding);
    sha256(&encoding)
}
