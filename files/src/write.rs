//! Writing a small file, and syncing it.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind, Write as _},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::Path,
};

use crate::FileError;

/// Writes and syncs a file that must not exist yet.
pub fn create(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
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
    })?;
    sync_entry(path);
    Ok(())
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
    let write = || -> io::Result<()> {
        let old = path.metadata();
        let mode = Permissions::from_mode(if old.is_ok() { 0o600 } else { 0o644 });
        let folder = path.parent().unwrap_or(path);
        let mut draft = tempfile::Builder::new().permissions(mode).tempfile_in(folder)?;
        if let Ok(old) = old {
            _ = fchown(&draft, Some(old.uid()), Some(old.gid()));
            _ = draft.as_file().set_permissions(old.permissions());
        }
        draft.as_file_mut().write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        Ok(())
    };
    write().map_err(|error| FileError::new(path, error))?;
    sync_entry(path);
    Ok(())
}
