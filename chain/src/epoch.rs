//! What all replicas must agree on: the genesis, and the changes that lead from epoch to epoch.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use suprabft_crypto::{Signature, hex_type, sha256, struct_codec, tagged};

use super::*;

hex_type!(
    /// Names a chain. Every signature covers it.
    GenesisDigest,
    32
);
hex_type!(
    /// Names an [`EpochChange`].
    ChangeDigest,
    32
);

pub const PROTOCOL: &str = "moonshot";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// Applies when a replica accepts a transaction, so lowering it strands none.
    pub max_transaction_bytes: u64,
    pub max_block_bytes: u64,
    pub max_clock_drift_ms: u64,
}
struct_codec!(Parameters { max_transaction_bytes, max_block_bytes, max_clock_drift_ms });

impl Default for Parameters {
    fn default() -> Self {
        Self {
            max_transaction_bytes: MAX_TRANSACTION_BYTES as u64,
            max_block_bytes: 16 << 20,
            max_clock_drift_ms: 10_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the parameter {name} must be between {least} and {most}")]
pub struct ParameterError {
    name: &'static str,
    least: u64,
    most: u64,
}

impl Parameters {
    pub fn check(&self) -> Result<(), ParameterError> {
        let within = |name, value, least, most| {
            (least..=most).contains(&value).then_some(()).ok_or(ParameterError {
                name,
                least,
                most,
            })
        };
        let (transaction, batch) = (MAX_TRANSACTION_BYTES as u64, MAX_BATCH_BYTES as u64);
        within("max_transaction_bytes", self.max_transaction_bytes, 1, transaction)?;
        within("max_block_bytes", self.max_block_bytes, batch, 64 << 20)?;
        within("max_clock_drift_ms", self.max_clock_drift_ms, 1_000, 3_600_000)
    }

    pub fn max_clock_drift(&self) -> Duration {
        Duration::from_millis(self.max_clock_drift_ms)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genesis {
    pub chain_id: String,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
}
struct_codec!(Genesis { chain_id, committee, parameters });

impl Genesis {
    pub fn digest(&self) -> GenesisDigest {
        GenesisDigest(sha256(&tagged("genesis", &(PROTOCOL.to_owned(), self.clone()))))
    }

    pub fn block(&self) -> Block {
        let header = Header::new(HeaderFields {
            version: FORMAT_VERSION,
            epoch: Epoch(0),
            round: Round(0),
            height: Height(0),
            parent: BlockDigest(self.digest().0),
            proposer: Seat(0),
            time: Timestamp(0),
            payload: PayloadDigest::of(&[]),
            mark: Mark::Open,
        });
        Block { header, batches: Vec::new(), change: None }
    }

    pub fn first_epoch(&self) -> EpochInfo {
        EpochInfo {
            genesis: self.digest(),
            number: Epoch(0),
            committee: self.committee.clone(),
            parameters: self.parameters,
            root: self.block().header,
        }
    }
}

/// The number, committee and parameters of the next epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EpochChange {
    pub epoch: Epoch,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
}
struct_codec!(EpochChange { epoch, committee, parameters });

impl EpochChange {
    pub fn digest(&self) -> ChangeDigest {
        ChangeDigest(sha256(&tagged("epoch-change", self)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedChange {
    pub change: EpochChange,
    /// By seat in the outgoing committee, ascending.
    pub signatures: Vec<(Seat, Signature)>,
}
struct_codec!(SignedChange { change, signatures });

/// Everything needed to check the signatures of one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EpochInfo {
    pub genesis: GenesisDigest,
    pub number: Epoch,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
    /// The genesis block, or the last block of the epoch before. It counts as certified in round 0.
    pub root: Header,
}

impl EpochInfo {
    /// The epoch that begins once `last`, which carries `change`, has committed.
    pub fn successor(&self, last: &Header, change: &EpochChange) -> Self {
        Self {
            genesis: self.genesis,
            number: change.epoch,
            committee: change.committee.clone(),
            parameters: change.parameters,
            root: last.clone(),
        }
    }

    pub fn root_qc(&self) -> Qc {
        let header = self.root.clone();
        Qc { epoch: self.number, kind: Kind::Normal, header, signatures: Arc::default() }
    }

    /// The bytes that a validator of this epoch signs to make `statement`.
    pub fn signed_bytes(&self, statement: Statement) -> Vec<u8> {
        statement.bytes(self.genesis, self.number)
    }
}

/// Everything that a replica's key can sign.
#[derive(Clone, Copy, Debug)]
pub enum Statement {
    Proposal(Kind, BlockDigest),
    Prepare(Kind, BlockDigest),
    Timeout {
        round: Round,
        lock: Round,
    },
    Batch(BatchDigest),
    Change(ChangeDigest),
    /// The digest of some transaction ids with what the application made of each.
    Outcomes(suprabft_crypto::Hash),
}

impl Statement {
    pub fn bytes(self, genesis: GenesisDigest, epoch: Epoch) -> Vec<u8> {
        let context = (genesis, epoch);
        match self {
            Self::Proposal(kind, block) => tagged("sign/proposal", &(context, (kind, block))),
            Self::Prepare(kind, block) => tagged("sign/prepare", &(context, (kind, block))),
            Self::Timeout { round, lock } => tagged("sign/timeout", &(context, (round, lock))),
            Self::Batch(batch) => tagged("sign/batch", &(context, batch)),
            Self::Change(change) => tagged("sign/change", &(context, change)),
            Self::Outcomes(digest) => tagged("sign/outcomes", &(context, digest)),
        }
    }
}
