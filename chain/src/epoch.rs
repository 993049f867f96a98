//! One committee's time in office.

use std::sync::Arc;

use crate::{Committee, Epoch, EpochChange, GenesisDigest, Header, Parameters, Statement};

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

    /// The bytes that a validator of this epoch signs to make `statement`.
    pub fn signed_bytes(&self, statement: Statement) -> Vec<u8> {
        statement.bytes(self.genesis, self.number)
    }
}
