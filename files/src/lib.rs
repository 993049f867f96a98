//! The text files that operators write and exchange: genesis, keys and epoch changes.
//!
//! This crate is internal to suprabft. The files' formats are stable; its functions are not.
#![doc(hidden)]

mod change;
mod genesis;
mod key;
mod text;

use std::{
    fmt, fs,
    io::Write as _,
    os::unix::fs::{MetadataExt, OpenOptionsExt, chown},
    path::{Path, PathBuf},
};

pub use change::{Approval, ChangeFile};
pub use genesis::{check_genesis, genesis_to_toml, read_genesis};
pub use key::{read_key, write_key};
pub use text::{Lines, printable, read_bytes, read_text};

/// What is wrong with a file, and which file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct FileError {
    path: PathBuf,
    problem: String,
}

impl FileError {
    pub fn new(path: &Path, problem: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// Parses a TOML file. The error is one line, with the line number.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(path, &read_text(path)?)
}

/// As [`read_toml`], for the `text` that was read from `path`.
pub fn parse_toml<T: serde::de::DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = 1 + before.matches('\n').count();
        FileError::new(path, format!("line {line}: {}", error.message().replace('\n', "; ")))
    })
}

/// Writes and syncs a file that must not exist yet.
pub fn create(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    let file = fs::OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let written = file.and_then(|mut f| f.write_all(text.as_bytes()).and_then(|()| f.sync_all()));
    written.map_err(|error| match error.kind() {
        std::io::ErrorKind::AlreadyExists => {
            FileError::new(path, "it already exists; move it away or choose another path")
        }
        _ => FileError::new(path, error),
    })
}

/// Replaces a file in one step, so that no reader and no crash sees half of it. A symbolic link is
/// followed, and the file keeps its mode and, where this process may see to that, its owner.
pub fn replace(path: &Path, text: &str) -> Result<(), FileError> {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let draft = path.with_extension(format!("new{}", std::process::id()));
    _ = fs::remove_file(&draft);
    create(&draft, text, 0o644)?;
    if let Ok(old) = path.metadata() {
        _ = chown(&draft, Some(old.uid()), Some(old.gid()));
        _ = fs::set_permissions(&draft, old.permissions());
    }
    fs::rename(&draft, path).map_err(|error| {
        _ = fs::remove_file(&draft);
        FileError::new(path, error)
    })
}
