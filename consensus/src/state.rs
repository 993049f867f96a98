//! Either engine's voting state, for those who only store it or ask how far it has got.

use bytes::Bytes;
use suprabft_chain::{
    Certificate, EngineState, Epoch, EpochInfo, Header, Invalid, Protocol, Round, ValidatorIndex,
    Verifier,
};
use suprabft_crypto::codec::{Codec, DecodeError};

use crate::{message::EngineMessage, moonshot, pactus};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VotingState {
    Moonshot(moonshot::VotingState),
    Pactus(pactus::VotingState),
}

/// How far a key has been used. It rises with every vote, and across a rejoining.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Usage {
    pub epoch: Epoch,
    pub round: Round,
    /// It tells apart the votes of one round, and is 0 before an epoch's first.
    pub within_round: u64,
}

impl VotingState {
    /// Whether the replica may have signed more than this state records, and so signs nothing.
    pub fn is_rejoining(&self) -> bool {
        match self {
            Self::Moonshot(state) => state.rejoining,
            Self::Pactus(state) => state.rejoining,
        }
    }

    pub fn set_rejoining(&mut self, rejoining: bool) {
        match self {
            Self::Moonshot(state) => state.rejoining = rejoining,
            Self::Pactus(state) => state.rejoining = rejoining,
        }
    }

    /// With nothing signed in `epoch`. A replica that was rejoining still is.
    pub fn afresh_in(&self, epoch: &EpochInfo) -> Self {
        let mut state = Self::new(epoch);
        state.set_rejoining(self.is_rejoining());
        state
    }

    /// The lowest round in which `message` has a signature by `index` that this state
    /// does not record. Rounds that the state has left behind do not count, since the replica never
    /// signs in them again.
    pub(crate) fn lowest_unrecorded(
        &self,
        index: ValidatorIndex,
        message: &EngineMessage,
    ) -> Option<(Epoch, Round)> {
        match (self, message) {
            (Self::Moonshot(state), EngineMessage::Moonshot(message)) => {
                moonshot::lowest_unrecorded(state, index, message)
            }
            (Self::Pactus(state), EngineMessage::Pactus(message)) => {
                pactus::lowest_unrecorded(state, index, message)
            }
            _ => None,
        }
    }

    pub fn usage(&self) -> Usage {
        match self {
            Self::Moonshot(state) => {
                Usage { epoch: state.lock.epoch, round: state.round(), within_round: state.usage() }
            }
            Self::Pactus(state) => {
                let slot = state.slot();
                Usage { epoch: slot.epoch, round: slot.round, within_round: state.usage() }
            }
        }
    }
}

impl EngineState for VotingState {
    fn new(epoch: &EpochInfo) -> Self {
        match epoch.protocol {
            Protocol::Moonshot => Self::Moonshot(EngineState::new(epoch)),
            Protocol::Pactus => Self::Pactus(EngineState::new(epoch)),
        }
    }

    fn certificates(&self) -> Vec<Certificate> {
        match self {
            Self::Moonshot(state) => state.certificates(),
            Self::Pactus(state) => state.certificates(),
        }
    }

    fn uncertified(&self) -> Option<&Header> {
        match self {
            Self::Moonshot(state) => state.uncertified(),
            Self::Pactus(state) => state.uncertified(),
        }
    }

    fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        match (self, verifier.epoch().protocol) {
            (Self::Moonshot(state), Protocol::Moonshot) => state.verify(verifier),
            (Self::Pactus(state), Protocol::Pactus) => state.verify(verifier),
            _ => Err(Invalid::Protocol),
        }
    }
}

/// Each begins with a certificate, which says whose it is.
impl Codec for VotingState {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Moonshot(state) => state.put(out),
            Self::Pactus(state) => state.put(out),
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        match Certificate::take(&mut input.clone())?.protocol() {
            Protocol::Moonshot => Codec::take(input).map(Self::Moonshot),
            Protocol::Pactus => Codec::take(input).map(Self::Pactus),
        }
    }
}
