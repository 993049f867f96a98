//! The one error of this crate.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("agreement needs at least one process")]
    NoProcesses,
    #[error("K must be at least 2")]
    SmallK,
    #[error("{0}")]
    TooLarge(String),
    /// It would take 2⁶² rounds.
    #[error("the number of rounds has overflowed")]
    RoundOverflow,
}
