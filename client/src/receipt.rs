//! What has become of a transaction.

use bytes::Bytes;
use serde::Serialize;

use crate::{BlockDigest, Outcome, TxId};

/// A reason for failing ends up in terminals.
pub(crate) fn to_outcome(failed: bool, data: Bytes) -> Outcome {
    if failed { Err(suprabft_files::printable(&data)) } else { Ok(data) }
}

/// Where a transaction was delivered.
#[derive(Clone, Copy, Debug, Eq, Serialize)]
#[non_exhaustive]
pub struct Receipt {
    pub id: TxId,
    pub height: u64,
    /// Among the transactions that the block delivered, from 0.
    pub index: u32,
    pub block: BlockDigest,
    /// Whether a certified result proves all of the above. If not, the client has no genesis file, or
    /// the block is of version 1.
    pub verified: bool,
    /// An earlier submission of the same bytes was delivered, perhaps an earlier attempt of this call.
    /// It is the replica's word, and does not count when receipts are compared.
    pub repeat: bool,
}

impl PartialEq for Receipt {
    fn eq(&self, other: &Self) -> bool {
        let fields = |it: &Self| (it.id, it.height, it.index, it.block, it.verified);
        fields(self) == fields(other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "status", rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransactionStatus {
    /// It has not been delivered, or under a replay window not within that.
    Unknown,
    Pending,
    Committed(Receipt),
    /// A replica has given it up after half the replay window, and none knows of a delivery.
    Expired,
}

/// What to wait for before a transaction is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    Committed,
    /// Until one replica has synced it. That replica then offers it until it commits, or for half
    /// the chain's replay window.
    Accepted,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    Committed(Receipt),
    Accepted,
    Refused(String),
    /// It has been delivered, but by a block that the replicas have pruned.
    Pruned(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    pub id: TxId,
    pub verdict: Verdict,
}
