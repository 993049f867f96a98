//! Where a replica says that it stands. It is only a hint: nothing is trusted without a
//! certificate.

use suprabft_chain::{Epoch, Height, Round, Timestamp};
use suprabft_crypto::struct_codec;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub epoch: Epoch,
    pub round: Round,
    /// The round of the block that the replica would extend.
    pub lock_round: Round,
    pub height: Height,
    pub clock: Timestamp,
    /// False for an observer, and for a validator that is rejoining.
    pub voting: bool,
}
struct_codec!(Status { epoch, round, lock_round, height, clock, voting });

/// The engine's part of a [`Status`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EngineStatus {
    pub round: Round,
    pub lock_round: Round,
    pub voting: bool,
}

impl Status {
    pub fn progress(&self) -> EngineStatus {
        EngineStatus { round: self.round, lock_round: self.lock_round, voting: self.voting }
    }
}
