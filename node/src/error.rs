//! Why a replica does not start, or stops.

use std::{
    io::{
        ErrorKind, {self},
    },
    path::Path,
};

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
    /// Going on could be unsafe, and so could starting again.
    #[error("{0}")]
    Halted(String),
    /// A part of the replica, or its application, panicked.
    #[error("{0}; see the log above")]
    Internal(String),
}

impl Error {
    /// What the process should exit with: 3 for a halt, which a service manager must not restart,
    /// and otherwise 1.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Halted(_) => 3,
            _ => 1,
        }
    }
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
pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "; check its owner and mode, and those of its folders",
            ErrorKind::ReadOnlyFilesystem => "; mount it writable, or link it to a place that is",
            _ if path.is_symlink() && !path.exists() => {
                "; it is a symbolic link to nothing, so check the mount"
            }
            _ => "",
        };
        Error::Setup(format!("{}: {error}{advice}", path.display()))
    }
}

pub(crate) fn no_threads(error: io::Error) -> Error {
    Error::Setup(format!("cannot start a thread ({error}); raise the limit on processes"))
}
