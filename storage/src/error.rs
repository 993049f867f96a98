//! What can be wrong with a database, each with what the operator should do about it.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rocksdb::ErrorKind;
use rustix::{fs::Access, io::Errno};
use suprabft_chain::{GenesisDigest, Height};

use crate::{LogDamage, format::FORMAT, journal::JournalDamage};

/// A database with this file is rebuilt at the next start.
pub(crate) const DAMAGED: &str = "DAMAGED";
const READ_AND_WRITE: Access = Access::READ_OK.union(Access::WRITE_OK);

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It is no failure of the storage. The result is being worked out again.
    #[error("the result of block {0} is not certified")]
    Uncertified(Height),
    #[error("the database {0} is in use by another process; stop that replica first")]
    Locked(PathBuf),
    #[error(
        "the database {path} has format {found}, and this version reads up to {FORMAT}; upgrade suprabft"
    )]
    Newer { path: PathBuf, found: u32 },
    #[error(
        "the database {path} belongs to the chain with genesis {found}, not {expected}; put back that genesis file, or use another home"
    )]
    Foreign { path: PathBuf, found: GenesisDigest, expected: GenesisDigest },
    #[error(
        "the database {0} is from before the recovery in the genesis file; run `suprabft recover --adopt` with that file"
    )]
    Unrecovered(PathBuf),
    #[error(
        "the database {path} is damaged ({detail}); move the data folder away and start with `suprabft run --rejoin`"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "a write-ahead log of {path} is damaged ({detail}); a start cuts it there, and rejoins if it must"
    )]
    DamagedLog { path: PathBuf, detail: String },
    #[error(
        "{} is damaged; a start cuts it there, and rejoins",
        .0.segments[0].display()
    )]
    DamagedJournal(JournalDamage),
    /// This alone is no failure of the replica.
    #[error("block {height} has been pruned; the earliest height of this replica is {earliest}")]
    Pruned { height: Height, earliest: Height },
    #[error("the database {path} is damaged ({detail}); the next start rebuilds it from the chain")]
    Rebuildable { path: PathBuf, detail: String },
    #[error(
        "the database {path} cannot be written ({detail}); give it to the replica's user, on a writable mount"
    )]
    Denied { path: PathBuf, detail: String },
    #[error(
        "the database {path} failed ({detail}); free space or repair the disk, then start again"
    )]
    Io { path: PathBuf, detail: String },
}

/// RocksDB's C interface gives an error only as text, of which only the start is fixed: its code, and
/// for a missing file its subcode. Paths and the system's own words follow. So whether access was
/// denied is asked of the file system.
pub(crate) fn classify(path: &Path, error: rocksdb::Error) -> Error {
    const PATH_NOT_FOUND: &str = "IO error: No such file or directory: ";
    let detail = error.to_string();
    let is_damaged = error.kind() == ErrorKind::Corruption || detail.starts_with(PATH_NOT_FOUND);
    // A table that may not be read is reported as corruption too. A backup need not be writable.
    let is_denied = is_denied(path, if is_damaged { Access::READ_OK } else { READ_AND_WRITE });
    let path = path.to_owned();
    if is_denied {
        Error::Denied { path, detail }
    } else if is_damaged {
        Error::Damaged { path, detail }
    } else {
        Error::Io { path, detail }
    }
}

/// Whether this process lacks the `access` to the folder `database`, or to a file in it.
fn is_denied(database: &Path, access: Access) -> bool {
    let lacks = |path: &Path, access| {
        matches!(rustix::fs::access(path, access), Err(Errno::ACCESS | Errno::PERM | Errno::ROFS))
    };
    let mut files = fs::read_dir(database).into_iter().flatten().flatten();
    lacks(database, access | Access::EXEC_OK)
        || files.any(|file| file.path().is_file() && lacks(&file.path(), access))
}

/// For the folder itself. A link to a disk that is not mounted is no damage.
pub(crate) fn classify_folder(path: &Path, error: io::Error) -> Error {
    match classify_io(path, path, error) {
        Error::Damaged { path, detail } => Error::Io { path, detail },
        other => other,
    }
}

/// For a `file` of the database at `path` that is not RocksDB's.
pub(crate) fn classify_io(path: &Path, file: &Path, error: io::Error) -> Error {
    use io::ErrorKind as Kind;
    let path = path.to_owned();
    let detail = format!("{}: {error}", file.display());
    match error.kind() {
        Kind::NotFound | Kind::InvalidData | Kind::UnexpectedEof => Error::Damaged { path, detail },
        Kind::PermissionDenied | Kind::ReadOnlyFilesystem => Error::Denied { path, detail },
        _ => Error::Io { path, detail },
    }
}

/// RocksDB does not say that it was a write-ahead log that it failed to replay, or which.
pub(crate) fn classify_opening(path: &Path, error: rocksdb::Error) -> Error {
    let error = classify(path, error);
    if let Error::Damaged { detail, .. } = &error
        && let Ok(Some(damage)) = LogDamage::find(path)
    {
        let detail = format!("{detail}, in {}", damage.logs[0].display());
        return Error::DamagedLog { path: path.to_owned(), detail };
    }
    error
}

pub(crate) fn mark_for_rebuilding(error: Error) -> Error {
    let (Error::Damaged { path, detail } | Error::DamagedLog { path, detail }) = error else {
        return error;
    };
    // If the mark cannot be written, the damage is found again.
    _ = fs::write(path.join(DAMAGED), &detail);
    Error::Rebuildable { path, detail }
}
