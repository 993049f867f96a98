//! Writing a small file, and syncing it.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write as _},
    os::unix::fs::{MetadataExt, OpenOptionsExt, chown},
    path::Path,
};

use crate::FileError;

/// Writes and syncs a file that must not exist yet.
pub fn create(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    write_new(path, text, mode)?;
    sync_entry(path);
    Ok(())
}

fn write_new(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        // After a failed sync the file would read as whole until the next power cut.
        written.inspect_err(|_| _ = fs::remove_file(path))
    };
    write().map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            FileError::new(path, "it already exists; move it away or choose another path")
        }
        _ => FileError::new(path, error),
    })
}

/// Syncs the folder that holds `path`, unless that cannot be read or is of a kind that cannot sync.
pub(crate) fn sync_entry(path: &Path) {
    if let Some(folder) = Path::new(".").join(path).parent() {
        _ = File::open(folder).and_then(|folder| folder.sync_all());
    }
}

/// Replaces a file in one step, so that no reader and no crash sees half of it. A symbolic link is
/// followed, and the file keeps its mode and, where this process may see to that, its owner.
pub fn replace(path: &Path, text: &str) -> Result<(), FileError> {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let draft = path.with_extension(format!("new{}", std::process::id()));
    let old = path.metadata();
    _ = fs::remove_file(&draft);
    write_new(&draft, text, if old.is_ok() { 0o600 } else { 0o644 })?;
    if let Ok(old) = old {
        _ = chown(&draft, Some(old.uid()), Some(old.gid()));
        _ = fs::set_permissions(&draft, old.permissions());
    }
    fs::rename(&draft, path).map_err(|error| {
        _ = fs::remove_file(&draft);
        FileError::new(path, error)
    })
}
