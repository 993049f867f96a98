//! What can go wrong for a client.

use std::{error::Error as _, fmt, time::Duration};

use humantime::format_duration;
use suprabft_chain::TxId;
use suprabft_proto::{EARLIEST_HEIGHT, recovery};
use tonic::{Code, codegen::http::StatusCode};

/// The metadata with which the transport marks a status that came in a response. tonic makes up the
/// other statuses itself.
pub(crate) const SENT_BY_REPLICA: &str = "suprabft-sent-by-replica";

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
    #[error(
        "no replica could be reached, so nothing was sent ({0}); check the endpoints and that the \
         cluster is up"
    )]
    Unreachable(String),
    /// The outcome is unknown: what was submitted may still take effect. Submitting the same bytes
    /// again is safe, unless the chain has a replay window and a quarter of it has passed.
    ///
    /// `id` names the transaction, if the call submitted exactly one.
    #[error("no answer within {}: {reason}", format_duration(*waited))]
    #[non_exhaustive]
    TimedOut { waited: Duration, reason: String, id: Option<TxId> },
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

impl Error {
    pub(crate) fn timed_out(waited: Duration, reason: String) -> Self {
        Self::TimedOut { waited, reason, id: None }
    }

    /// Names the transaction whose outcome is unknown.
    pub(crate) fn about(mut self, transaction: TxId) -> Self {
        if let Self::TimedOut { id, .. } = &mut self {
            *id = Some(transaction);
        }
        self
    }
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

/// A response from a web server or a proxy, with its HTTP status.
#[derive(Debug, thiserror::Error)]
#[error("it answers with HTTP status {0}, and not in gRPC")]
pub(crate) struct NotGrpc(pub StatusCode);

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
    /// Its answer has a message past gRPC's usual limit of 4 MiB.
    Oversized,
    /// It says that this client's genesis file is from before a recovery. That cannot be proved.
    Restarted(String),
    Lied(String),
}

impl Failure {
    /// For a failure that comes once the replica has the request, such as while its receipt is being
    /// checked. Such a failure cannot show that the request was not taken.
    pub fn after_sending(self) -> Self {
        match self {
            Self::Unreachable(_) | Self::Denied(_) | Self::Barred(_) | Self::Restarted(_) => {
                Self::Lost(self.to_string())
            }
            other => other,
        }
    }

    /// For a status that stands for an error of the connection.
    fn of_transport(status: &tonic::Status) -> Option<Self> {
        let causes: Vec<_> =
            std::iter::successors(status.source(), |&cause| cause.source()).collect();
        let root = causes.last()?;
        let why = suprabft_files::printable(root.to_string().as_bytes());
        if let Some(NotGrpc(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) = root.downcast_ref()
        {
            return Some(Self::Barred(why));
        }
        let was_not_sent = causes.iter().any(|cause| cause.is::<tonic::ConnectError>());
        Some(if was_not_sent { Self::Unreachable(why) } else { Self::Lost(why) })
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(why)
            | Self::Lost(why)
            | Self::Busy(why)
            | Self::Barred(why)
            | Self::Restarted(why)
            | Self::Lied(why) => f.write_str(why),
            Self::Denied(error) => error.fmt(f),
            Self::Slow => f.write_str("it has not answered in time"),
            Self::Oversized => f.write_str("its answer is larger than the limit of 4 MiB"),
        }
    }
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        if let Some(failure) = Self::of_transport(&status) {
            return failure;
        }
        let message = suprabft_files::printable(status.message().as_bytes());
        if !status.metadata().contains_key(SENT_BY_REPLICA) {
            // The only `OutOfRange` that tonic makes up is for a message past its limit.
            let is_oversized = status.code() == Code::OutOfRange;
            return if is_oversized { Self::Oversized } else { Self::Lost(message) };
        }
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
            Code::Unimplemented => Self::Busy("the server does not offer this call".into()),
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

pub(crate) fn check_answer(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::Lied(otherwise.into())) }
}
