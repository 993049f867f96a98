//! Evidence of equivocation.

use bytes::Bytes;
use serde::Serialize;

use crate::PublicKey;

/// Two signatures that no honest validator makes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Evidence {
    pub offender: PublicKey,
    /// `proposal`; Moonshot's `prepare`; or Pactus's `precommit`, `back`, `pre-vote` or `main-vote`.
    pub act: String,
    pub epoch: u64,
    pub round: u64,
    /// Both signatures with what they cover, in the documented encoding.
    #[serde(serialize_with = "hex::serialize")]
    pub layout: Bytes,
    /// Whether the signatures were checked against the genesis file.
    pub verified: bool,
}
