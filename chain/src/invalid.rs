//! Why a message or proof is refused.

use crate::{CommitteeError, Epoch, ParameterError, Weight};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("it belongs to another epoch")]
    Epoch,
    #[error("it is of another protocol than the chain runs")]
    Protocol,
    #[error("a signature is wrong, or is for another chain")]
    Signature,
    #[error("a signer is repeated, out of order or not in the committee")]
    Signer,
    #[error("its signers hold weight {found}, and {needed} is needed")]
    Weight { found: Weight, needed: Weight },
    #[error("its header has the wrong version, round or proposer")]
    Header,
    #[error("its contents do not match their digest, or are past a limit")]
    Contents,
    #[error("its closing mark does not match its contents")]
    EpochMark,
    #[error("it lacks the votes that would justify it")]
    Unjustified,
    #[error("its lock does not fit its round")]
    Lock,
    #[error("its block follows the last block of an epoch, so it is never delivered")]
    AfterLast,
    #[error("its headers do not form a chain")]
    BrokenRun,
    #[error("its certificate does not commit its block")]
    NotCommitted,
    #[error("its Merkle path does not lead from the transaction to the block")]
    Path,
    #[error("it is for epoch {found}, but the next epoch is {next}")]
    Stale { found: Epoch, next: Epoch },
    #[error("its block was given up when the chain was recovered")]
    GivenUp,
    #[error("its batch had expired, and so delivered nothing")]
    Expired,
    #[error("its block is not the one that the snapshot is of")]
    Anchor,
    #[error("its result is that of another block")]
    OtherResult,
    #[error("its Merkle path does not lead to the certified result")]
    Excerpt,
    #[error("it does not show that the block delivered the transaction")]
    NotDelivered,
    #[error("it lacks the transaction's outcome")]
    NoOutcome,
    #[error("it leaves out some of the block's changes")]
    Incomplete,
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    #[error(transparent)]
    Parameter(#[from] ParameterError),
}

pub fn ensure(holds: bool, otherwise: Invalid) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(otherwise) }
}
