//! Writing a small file, and syncing it.

use std::{
    fs,
    io::Write as _,
    os::unix::fs::{MetadataExt, OpenOptionsExt, chown},
    path::Path,
};

use crate::FileError;

/// Writes and syncs a file that must not exist yet.
pub fn create(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    let write = || {
        let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()
    };
    write().map_err(|error| match error.kind() {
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
    create(&draft, text, 0o644).inspect_err(|_| _ = fs::remove_file(&draft))?;
    if let Ok(old) = path.metadata() {
        _ = chown(&draft, Some(old.uid()), Some(old.gid()));
        _ = fs::set_permissions(&draft, old.permissions());
    }
    fs::rename(&draft, path).map_err(|error| {
        _ = fs::remove_file(&draft);
        FileError::new(path, error)
    })
}
