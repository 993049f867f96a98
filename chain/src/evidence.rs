//! Either engine's evidence that a validator has contradicted itself.

use bytes::Bytes;
use suprabft_crypto::{
    PublicKey,
    codec::{Codec, DecodeError},
};

use crate::{Act, Epoch, Round, Verifier, moonshot, pactus};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Evidence {
    Moonshot(moonshot::Evidence),
    Pactus(pactus::Evidence),
}

/// What a piece of evidence says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charge {
    pub offender: PublicKey,
    pub act: Act,
    pub epoch: Epoch,
    pub round: Round,
}

impl Evidence {
    pub fn charge(&self) -> Charge {
        match *self {
            Self::Moonshot(moonshot::Evidence { offender, act, ref first, .. }) => {
                Charge { offender, act, epoch: first.header.epoch, round: first.header.round }
            }
            Self::Pactus(pactus::Evidence { offender, epoch, first, .. }) => {
                let ballot = first.ballot;
                Charge { offender, act: ballot.choice.act(), epoch, round: ballot.round }
            }
        }
    }

    /// Whether its charge is true. `verifier` is that of the charge's epoch.
    pub fn convicts(&self, verifier: &Verifier) -> bool {
        match self {
            Self::Moonshot(evidence) => evidence.convicts(verifier),
            Self::Pactus(evidence) => evidence.convicts(verifier),
        }
    }
}

impl Codec for Evidence {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Moonshot(evidence) => evidence.put(out),
            Self::Pactus(evidence) => evidence.put(out),
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let (_offender, tag) = <(PublicKey, u8)>::take(&mut input.clone())?;
        if tag < pactus::Evidence::TAG {
            Codec::take(input).map(Self::Moonshot)
        } else {
            Codec::take(input).map(Self::Pactus)
        }
    }
}
