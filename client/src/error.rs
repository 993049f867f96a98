//! What can go wrong for a client.

use std::{fmt, time::Duration};

use humantime::format_duration;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An endpoint, token or file given to the client is unusable.
    #[error("{0}")]
    Setup(String),
    /// The request will never succeed as it is.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    NotFound(String),
    #[error("no replica could be reached ({0}); check the endpoints and that the cluster is up")]
    Unreachable(String),
    /// A transaction may still commit after this, and submitting it again is safe.
    #[error("no answer within {}: {reason}", format_duration(*waited))]
    TimedOut { waited: Duration, reason: String },
    /// No replica is left that has not been caught lying.
    #[error("{0}; check that the genesis file is this chain's, or use another replica")]
    Lied(Lie),
    #[error("the proof is not valid: {0}")]
    InvalidProof(String),
}

/// An answer that failed verification.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lie {
    pub endpoint: String,
    pub reason: String,
}

impl fmt::Display for Lie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the replica at {} gave a false answer: {}", self.endpoint, self.reason)
    }
}

/// Why one replica did not serve one request.
#[derive(Debug)]
pub(crate) enum Failure {
    Unreachable(String),
    /// It is up, and may do better later.
    Busy(String),
    /// It says no. That cannot be proved, so the others are asked too.
    Denied(Error),
    Lied(String),
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        use tonic::Code::*;
        let mut cause: &dyn std::error::Error = &status;
        if cause.source().is_some() {
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            return Self::Unreachable(cause.to_string());
        }
        let message = suprabft_files::printable(status.message().as_bytes());
        match status.code() {
            NotFound | OutOfRange => Self::Denied(Error::NotFound(message)),
            InvalidArgument | FailedPrecondition | Unauthenticated | PermissionDenied => {
                Self::Denied(Error::Refused(message))
            }
            _ => Self::Busy(message),
        }
    }
}

impl From<suprabft_consensus::Invalid> for Failure {
    fn from(invalid: suprabft_consensus::Invalid) -> Self {
        Self::Lied(invalid.to_string())
    }
}

impl From<suprabft_crypto::codec::DecodeError> for Failure {
    fn from(error: suprabft_crypto::codec::DecodeError) -> Self {
        Self::Lied(format!("its proof is unreadable, as {error}"))
    }
}

impl From<std::array::TryFromSliceError> for Failure {
    fn from(_: std::array::TryFromSliceError) -> Self {
        Self::Lied("a digest, key or signature has the wrong length".into())
    }
}

pub(crate) fn believe(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::Lied(otherwise.into())) }
}
