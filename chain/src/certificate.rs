//! Either engine's signatures for a block, for those who only store, pass on or check them.

use bytes::Bytes;
use serde::Serialize;
use suprabft_crypto::{
    codec::{Codec, DecodeError},
    struct_codec,
};

use crate::{
    Epoch, Header, Invalid, Kind, Protocol, Signatures, Verifier, ensure,
    moonshot::Qc,
    pactus::{BlockCertificate, Support},
};

/// What the signatures of a certificate are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Votes {
    Moonshot(Kind),
    Pactus(Support),
}

/// The two have tags of their own, so it needs none.
impl Codec for Votes {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Moonshot(kind) => kind.put(out),
            Self::Pactus(support) => support.put(out),
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let is_kind = Kind::take(&mut input.clone()).is_ok();
        if is_kind {
            Codec::take(input).map(Self::Moonshot)
        } else {
            Codec::take(input).map(Self::Pactus)
        }
    }
}

/// Shows that someone honest has voted for a block, and so that its ancestors are no inventions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub epoch: Epoch,
    pub votes: Votes,
    pub header: Header,
    pub signatures: Signatures,
}
struct_codec!(Certificate { epoch, votes, header, signatures });

/// What a replica knows to stand behind a block. Of rivals in one round, only the one with most can
/// have committed, once that is a quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Backing {
    /// That is no proof, so a recovery cannot keep the block.
    OwnVote,
    WeakQuorum,
    Quorum,
    Committed,
}

/// A [`Certificate`] as its own engine has it. The encodings are the same.
pub enum Native {
    Moonshot(Qc),
    Pactus(BlockCertificate),
}

impl From<Qc> for Certificate {
    fn from(Qc { epoch, kind, header, signatures }: Qc) -> Self {
        Self { epoch, votes: Votes::Moonshot(kind), header, signatures }
    }
}

impl From<BlockCertificate> for Certificate {
    fn from(BlockCertificate { epoch, support, header, signatures }: BlockCertificate) -> Self {
        Self { epoch, votes: Votes::Pactus(support), header, signatures }
    }
}

impl Certificate {
    pub(crate) fn unsigned(protocol: Protocol, header: &Header) -> Self {
        match protocol {
            Protocol::Moonshot => Qc::unsigned(header).into(),
            Protocol::Pactus => BlockCertificate::unsigned(header).into(),
        }
    }

    pub fn protocol(&self) -> Protocol {
        match self.votes {
            Votes::Moonshot(_) => Protocol::Moonshot,
            Votes::Pactus(_) => Protocol::Pactus,
        }
    }

    pub fn backing(&self) -> Backing {
        if self.votes == Votes::Pactus(Support::Precommits) {
            Backing::WeakQuorum
        } else {
            Backing::Quorum
        }
    }

    pub fn native(&self) -> Native {
        let Self { epoch, votes, header, signatures } = self.clone();
        match votes {
            Votes::Moonshot(kind) => Native::Moonshot(Qc { epoch, kind, header, signatures }),
            Votes::Pactus(support) => {
                Native::Pactus(BlockCertificate { epoch, support, header, signatures })
            }
        }
    }

    /// Whether it commits `block`, if it is valid.
    pub fn commits(&self, block: &Header) -> bool {
        match self.votes {
            Votes::Moonshot(_) => self.header.commits(block),
            Votes::Pactus(support) => support.commits() && self.header == *block,
        }
    }

    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.protocol() == verifier.epoch().protocol, Invalid::Protocol)?;
        match self.native() {
            Native::Moonshot(qc) => qc.verify(verifier),
            Native::Pactus(certificate) => certificate.verify(verifier),
        }
    }
}
