//! Why a replica does not start, or stops.

use crate::Fault;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, file or port is unusable.
    #[error("{0}")]
    Setup(String),
    /// The database is damaged, or the disk failed.
    #[error("{0}")]
    Storage(String),
    #[error("the application failed: {0}")]
    Application(Fault),
    /// Going on could be unsafe.
    #[error("{0}")]
    Halted(String),
}

impl From<suprabft_files::FileError> for Error {
    fn from(error: suprabft_files::FileError) -> Self {
        Self::Setup(error.to_string())
    }
}

impl From<suprabft_storage::Error> for Error {
    fn from(error: suprabft_storage::Error) -> Self {
        Self::Storage(error.to_string())
    }
}

/// Turns an I/O error into one that names `path`.
pub(crate) fn at(path: &std::path::Path) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::Setup(format!("{}: {error}", path.display()))
}
