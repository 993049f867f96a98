//! The one error of this crate.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file, key, name or port cannot be used.
    #[error("{0}")]
    Setup(String),
    /// The trust file is well formed, but cannot give what it asks for. The text has an example.
    #[error("{0}")]
    Unsound(String),
    /// The value is not acceptable, so nothing was sent.
    #[error("{0}")]
    Refused(String),
    /// No acceptor could be reached, so nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// No decision came in time. A value that was proposed may be decided yet.
    #[error("{0}")]
    Undecided(String),
    #[error("the proof is not valid: {0}")]
    InvalidProof(String),
    #[error("{0}")]
    Storage(String),
}
