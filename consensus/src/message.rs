//! All that replicas say to each other, and the checks that it passes before any rule sees it.
//!
//! Those checks are the costly part of handling a message, so drivers run them off the loop that
//! votes.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{
    Batch, Certificate, Epoch, EpochInfo, HashedBatch, Invalid, Native, Protocol, ValidatorIndex,
    Verifier,
};
use suprabft_crypto::codec::{Codec, DecodeError};

use crate::{mempool, moonshot, pactus, status::Status};

/// The first byte of a message. Moonshot has the tags below this one and [`LACKING_TAG`], Pactus
/// names its own, and the mempool has the rest.
const STATUS_TAG: u8 = 5;
const LACKING_TAG: u8 = 15;

/// `B` is [`HashedBatch`] once the message is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<B = Batch> {
    Engine(EngineMessage),
    Status(Status),
    Mempool(mempool::Message<B>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EngineMessage {
    Moonshot(moonshot::Message),
    Pactus(pactus::Message),
}

impl EngineMessage {
    /// Who signed it, if it is a proposal or a vote.
    pub fn signer(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Moonshot(message) => message.signer(),
            Self::Pactus(message) => message.signer(),
        }
    }

    /// The message in which its engine sends the certificate of a commit proof.
    pub(crate) fn of_certificate(certificate: &Certificate) -> Self {
        match certificate.native() {
            Native::Moonshot(qc) => moonshot::Message::Qc(qc).into(),
            Native::Pactus(commit) => {
                pactus::Message::NextRound(pactus::RoundOutcome::of_commit(commit)).into()
            }
        }
    }

    fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        match (self, verifier.epoch().protocol) {
            (Self::Moonshot(message), Protocol::Moonshot) => moonshot::verify(message, verifier),
            (Self::Pactus(message), Protocol::Pactus) => pactus::verify(message, verifier),
            _ => Err(Invalid::Protocol),
        }
    }
}

impl From<moonshot::Message> for EngineMessage {
    fn from(message: moonshot::Message) -> Self {
        Self::Moonshot(message)
    }
}

impl From<pactus::Message> for EngineMessage {
    fn from(message: pactus::Message) -> Self {
        Self::Pactus(message)
    }
}

impl Message {
    pub fn as_moonshot(&self) -> Option<&moonshot::Message> {
        let Self::Engine(EngineMessage::Moonshot(message)) = self else { return None };
        Some(message)
    }

    pub fn as_pactus(&self) -> Option<&pactus::Message> {
        let Self::Engine(EngineMessage::Pactus(message)) = self else { return None };
        Some(message)
    }

    /// Bulk messages travel on a connection of their own, so that votes never wait behind them.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Mempool(message) if message.is_bulk())
    }
}

impl<M: Into<EngineMessage>> From<M> for Message {
    fn from(message: M) -> Self {
        Self::Engine(message.into())
    }
}

impl From<mempool::Message> for Message {
    fn from(message: mempool::Message) -> Self {
        Self::Mempool(message)
    }
}

impl Codec for Message {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Engine(EngineMessage::Moonshot(message)) => message.put(out),
            Self::Engine(EngineMessage::Pactus(message)) => message.put(out),
            Self::Status(status) => (STATUS_TAG, *status).put(out),
            Self::Mempool(message) => message.put(out),
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        match *input.first().ok_or(DecodeError::Truncated)? {
            ..STATUS_TAG | LACKING_TAG => Ok(moonshot::Message::take(input)?.into()),
            tag if pactus::Message::TAGS.contains(&tag) => Ok(pactus::Message::take(input)?.into()),
            STATUS_TAG => {
                let (_tag, status) = <(u8, Status)>::take(input)?;
                Ok(Self::Status(status))
            }
            _ => Ok(Self::Mempool(Codec::take(input)?)),
        }
    }
}

/// A message that passed a [`MessageVerifier`]. The rules take nothing else from a peer.
#[derive(Clone, Debug)]
pub struct Verified {
    epoch: Epoch,
    message: Message<HashedBatch>,
}

impl Verified {
    /// `None` if it was verified just before the epoch became `current`, and means nothing now.
    pub(crate) fn open(self, current: Epoch) -> Option<Message<HashedBatch>> {
        let outlives_epoch = match &self.message {
            Message::Engine(_) => false,
            Message::Status(_) => true,
            Message::Mempool(message) => message.outlives_epoch(),
        };
        (outlives_epoch || self.epoch == current).then_some(self.message)
    }
}

/// How far the engine has got.
#[derive(Clone, Copy)]
pub enum Frontier {
    Moonshot(moonshot::Frontier),
    Pactus(pactus::Frontier),
}

type Filter = dyn Fn(&EngineMessage) -> bool + Send + Sync;

#[derive(Clone)]
pub struct MessageVerifier {
    verifier: Verifier,
    frontier: Frontier,
    is_needed: Option<Arc<Filter>>,
}

impl MessageVerifier {
    pub(crate) fn new(verifier: Verifier, frontier: Frontier) -> Self {
        Self { verifier, frontier, is_needed: None }
    }

    /// The messages that `is_needed` picks are verified even if the engine is past them.
    pub(crate) fn never_skipping(
        self,
        is_needed: impl Fn(&EngineMessage) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { is_needed: Some(Arc::new(is_needed)), ..self }
    }

    pub fn epoch(&self) -> &EpochInfo {
        self.verifier.epoch()
    }

    /// Whether `message` could teach the replica nothing, and so need not be checked at all.
    pub fn can_skip(&self, message: &Message) -> bool {
        let is_past = match self.frontier {
            Frontier::Moonshot(ours) => message.as_moonshot().is_some_and(|it| ours.is_past(it)),
            Frontier::Pactus(ours) => message.as_pactus().is_some_and(|it| ours.is_past(it)),
        };
        match (&self.is_needed, message) {
            (Some(is_needed), Message::Engine(message)) => is_past && !is_needed(message),
            _ => is_past,
        }
    }

    /// A batch that is hashed needs no further check.
    pub fn accept(&self, batch: HashedBatch) -> Verified {
        Verified {
            epoch: self.epoch().number,
            message: Message::Mempool(mempool::Message::Batch(batch)),
        }
    }

    pub fn verify(&self, message: Message) -> Result<Verified, Invalid> {
        let message = match message {
            Message::Engine(message) => {
                message.verify(&self.verifier)?;
                Message::Engine(message)
            }
            Message::Status(status) => Message::Status(status),
            Message::Mempool(message) => Message::Mempool(message.verify(&self.verifier)?),
        };
        Ok(Verified { epoch: self.epoch().number, message })
    }
}
