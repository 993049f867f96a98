//! A committed block, as a client sees it.

use bytes::Bytes;
use serde::{Serialize, Serializer};
use suprabft_chain::Header;

use crate::{
    BlockDigest, TxId,
    error::{Failure, check_answer},
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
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
    /// Whether a client has checked its proof against the genesis file. If not, it is the word of
    /// one replica, as is each block that a replica gives to its own application.
    #[cfg_attr(feature = "openapi", schema(ignore))]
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
    #[serde(serialize_with = "as_hex")]
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub data: Bytes,
}

pub(crate) fn as_hex<S: Serializer>(data: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(data))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockRef {
    Height(u64),
    Digest(BlockDigest),
    /// The latest that the answering replica has. No proof can show that none is later.
    Latest,
}

impl BlockRef {
    #[doc(hidden)]
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        if text.trim().eq_ignore_ascii_case("latest") {
            Ok(Self::Latest)
        } else if let Ok(digest) = text.parse() {
            Ok(Self::Digest(digest))
        } else if let Ok(height) = text.trim().parse() {
            Ok(Self::Height(height))
        } else {
            Err("expected a height, a digest of 64 hex digits, or `latest`")
        }
    }

    pub(crate) fn check(self, block: Block) -> Result<Block, Failure> {
        let matches = match self {
            Self::Height(height) => block.height == height,
            Self::Digest(digest) => block.digest == digest,
            Self::Latest => true,
        };
        check_answer(matches, "it sent another block than the one asked for")?;
        Ok(block)
    }
}
