//! The changes that lead from one epoch to the next.

use std::sync::Arc;

use suprabft_crypto::{Signature, sha256, struct_codec, tagged};

use crate::{ChangeDigest, Committee, Epoch, Parameters, ValidatorIndex};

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
    /// By validator index in the outgoing committee, ascending.
    pub signatures: Vec<(ValidatorIndex, Signature)>,
}
struct_codec!(SignedChange { change, signatures });
