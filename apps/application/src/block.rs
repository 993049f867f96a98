//! A committed block, as a client or an application sees it.

use bytes::Bytes;
use serde::Serialize;
use suprabft_chain::{BlockDigest, Header, TxId};

/// To test an application, take the default block and set the fields that it reads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Block {
    pub height: u64,
    pub epoch: u64,
    pub round: u64,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub digest: BlockDigest,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub parent: BlockDigest,
    /// Microseconds since 1970, by the proposer's clock.
    pub time: u64,
    /// What the block delivered: its transactions, less those that were delivered before.
    pub transactions: Vec<Transaction>,
    /// Whether its certified result has been checked: by the client against the genesis file, or in JSON
    /// by the replica. It is false for a block that a replica gives to its own application.
    pub verified: bool,
}

impl Block {
    #[doc(hidden)]
    pub fn new(header: &Header, transactions: impl IntoIterator<Item = (TxId, Bytes)>) -> Self {
        Self {
            height: header.height.0,
            epoch: header.epoch.0,
            round: header.round.0,
            digest: header.digest(),
            parent: header.parent,
            time: header.time.0,
            transactions: transactions
                .into_iter()
                .map(|(id, data)| Transaction { id, data })
                .collect(),
            verified: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Transaction {
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub id: TxId,
    #[serde(serialize_with = "hex::serialize")]
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub data: Bytes,
}

impl Transaction {
    /// `id` is [`TxId::of`] the data.
    pub fn new(id: TxId, data: Bytes) -> Self {
        Self { id, data }
    }
}
