//! What can be wrong with a database, each with what the operator should do about it.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rocksdb::ErrorKind;
use suprabft_chain::{GenesisDigest, Height};

use crate::{LogDamage, format::FORMAT, journal::JournalDamage};

/// A database with this file is rebuilt at the next start.
pub(crate) const DAMAGED: &str = "DAMAGED";

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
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
    #[error("the database {path} failed ({detail}); free space or mend the disk, then start again")]
    Io { path: PathBuf, detail: String },
}

/// RocksDB gives all errors of the operating system one kind, and tells them apart only in words.
pub(crate) fn classify(path: &Path, error: rocksdb::Error) -> Error {
    const DENIALS: [&str; 3] =
        ["Permission denied", "Read-only file system", "Operation not permitted"];
    let path = path.to_owned();
    let detail = error.to_string();
    if DENIALS.iter().any(|words| detail.contains(words)) {
        Error::Denied { path, detail }
    } else if error.kind() == ErrorKind::Corruption || detail.contains("No such file") {
        Error::Damaged { path, detail }
    } else if detail.contains("While lock file") || detail.contains("lock hold by") {
        Error::Locked(path)
    } else {
        Error::Io { path, detail }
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
