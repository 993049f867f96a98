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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "status", rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransactionStatus {
    Unknown,
    Pending,
    Committed(Receipt),
}
