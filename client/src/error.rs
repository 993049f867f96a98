//! What can go wrong for a client.

use std::{error::Error as _, fmt, time::Duration};

use humantime::format_duration;
use suprabft_proto::{EARLIEST_HEIGHT, recovery};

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
    /// What was to be submitted has not been sent.
    #[error("no replica could be reached ({0}); check the endpoints and that the cluster is up")]
    Unreachable(String),
    /// The outcome is unknown: what was submitted may still take effect. Submitting the same bytes
    /// again is safe, unless the chain has a replay window and a quarter of it has passed.
    #[error("no answer within {}: {reason}", format_duration(*waited))]
    TimedOut { waited: Duration, reason: String },
    /// No replica is left that has not been caught lying. What was submitted may still take effect.
    #[error("{0}; check that the genesis file is this chain's, or use another replica")]
    Lied(Lie),
    #[error("the proof is not valid: {0}")]
    InvalidProof(String),
    /// The operators have recovered the chain, and may have given up its latest blocks. A client goes
    /// on only when it is given their new genesis file. What was to be submitted has not been taken.
    #[error("{0}")]
    Restarted(String),
    /// What was asked for exists or may exist, but every replica that answered has pruned it. For a
    /// submission, the transaction was delivered earlier and only its receipt is gone.
    #[error("{0}")]
    Pruned(String),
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
    /// No connection was made, so it has not seen the request.
    Unreachable(String),
    /// The connection broke, perhaps after it had taken the request.
    Lost(String),
    /// It has not answered in the time that it was given.
    Slow,
    /// It is up, and may do better later.
    Busy(String),
    /// It says no. That cannot be proved, so the others are asked too.
    Denied(Error),
    /// It does not let this client in, which says nothing of the request or of other replicas.
    Barred(String),
    /// It says that this client's genesis file is from before a recovery. That cannot be proved.
    Restarted(String),
    Lied(String),
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        use tonic::Code;
        let causes: Vec<_> =
            std::iter::successors(status.source(), |&cause| cause.source()).collect();
        if let Some(root) = causes.last() {
            let why = suprabft_files::printable(root.to_string().as_bytes());
            let was_not_sent = causes.iter().any(|cause| cause.is::<tonic::ConnectError>());
            return if was_not_sent { Self::Unreachable(why) } else { Self::Lost(why) };
        }
        let message = suprabft_files::printable(status.message().as_bytes());
        match status.metadata().get(recovery::OUTDATED) {
            Some(outdated) if outdated == recovery::CLIENT => return Self::Restarted(message),
            Some(_) => return Self::Barred(message),
            None => {}
        }
        match status.code() {
            _ if status.metadata().contains_key(EARLIEST_HEIGHT) => {
                Self::Denied(Error::Pruned(message))
            }
            Code::NotFound | Code::OutOfRange => Self::Denied(Error::NotFound(message)),
            Code::InvalidArgument | Code::FailedPrecondition => {
                Self::Denied(Error::Refused(message))
            }
            Code::Unauthenticated | Code::PermissionDenied => Self::Barred(message),
            _ => Self::Busy(message),
        }
    }
}

impl From<tokio::time::error::Elapsed> for Failure {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Slow
    }
}

impl From<suprabft_chain::Invalid> for Failure {
    fn from(invalid: suprabft_chain::Invalid) -> Self {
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
