//! What has become of a transaction.

use serde::Serialize;

use crate::{BlockDigest, TxId};

/// Where a transaction was delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Receipt {
    pub id: TxId,
    pub height: u64,
    /// Among the transactions that the block delivered, from 0.
    pub index: u32,
    pub block: BlockDigest,
    /// Whether its proof was checked against the genesis file. If not, it is one replica's word.
    pub verified: bool,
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
