//! What replicas tell each other about results. Any message may be lost.

use suprabft_chain::{Height, MAX_STATE_ROOT_BYTES, ResultCertificate, ResultHeader};
use suprabft_crypto::{Signature, enum_codec};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The sender's own signature. The link names the sender.
    Signed(ResultHeader, Signature),
    Certificate(ResultCertificate),
    /// The sender is certified up to this height, and wants a certificate for this result of its own.
    Request(Height, ResultHeader),
}
enum_codec!(Message {
    0 => Signed(header, signature),
    1 => Certificate(certificate),
    2 => Request(certified, header),
});

impl Message {
    pub fn header(&self) -> &ResultHeader {
        match self {
            Self::Signed(header, _) | Self::Request(_, header) => header,
            Self::Certificate(certificate) => &certificate.header,
        }
    }

    pub fn is_within_limits(&self) -> bool {
        let header = self.header();
        header.state.len() <= MAX_STATE_ROOT_BYTES && header.wanted_committee.is_empty()
    }
}
