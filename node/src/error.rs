//! Why a replica does not start, stops, or cannot serve a call.

use std::{
    io::{self, ErrorKind},
    path::Path,
};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use suprabft_application::Fault;
use suprabft_chain::Height;
use suprabft_proto::EARLIEST_HEIGHT;
use tonic::Status;

pub const DRAINING: &str = "this replica is draining, and takes no new transactions";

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

/// Why this replica cannot serve a call that another one could.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Unavailable {
    #[error("this replica's storage has failed")]
    Storage,
    #[error("this replica's application does not answer")]
    Application,
    #[error("this replica's application is far behind the chain, so it has taken nothing")]
    ExecutionBehind,
    #[error("the consensus loop does not answer")]
    Driver,
    #[error("{DRAINING}")]
    Draining,
    #[error("this replica is stopping")]
    Stopping,
    #[error("this replica's disk is nearly full, and it takes no new transactions")]
    DiskFull,
    #[error("this replica has lost its state, and is joining from a snapshot")]
    Stateless,
    #[error("this replica's application has diverged from the certified results")]
    Diverged,
    #[error("the result of block {0} is not yet certified at this replica")]
    Uncertified(Height),
    #[error("block {height} has been pruned; the earliest height of this replica is {earliest}")]
    Pruned { height: Height, earliest: Height },
}

impl From<Unavailable> for Status {
    fn from(reason: Unavailable) -> Self {
        match reason {
            Unavailable::Pruned { earliest, .. } => pruned(reason.to_string(), earliest),
            _ => Self::unavailable(reason.to_string()),
        }
    }
}

pub(crate) fn pruned(message: String, earliest: Height) -> Status {
    let mut status = Status::out_of_range(message);
    status.metadata_mut().insert(EARLIEST_HEIGHT, earliest.0.into());
    status
}

impl IntoResponse for Unavailable {
    fn into_response(self) -> Response {
        let code = match self {
            Self::Pruned { .. } => StatusCode::GONE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (code, format!("{self}\n")).into_response()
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
