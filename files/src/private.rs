//! Folders that only their owner can enter.
//!
//! RocksDB gives its files the mode 0644, less the umask, and a program that embeds a replica has a
//! umask of its own. So it is the folder that keeps data private.

use std::{
    fs::{DirBuilder, File, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt},
    path::Path,
};

use crate::{FileError, write::sync_entry};

const GROUP_AND_OTHERS: u32 = 0o077;
/// It marks a folder that users share, such as `/tmp`.
const STICKY: u32 = 0o1000;

/// Makes a folder, and any missing above it, with the mode 0700. One that exists stays as it is.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        sync_entry(path);
    }
    Ok(())
}

/// Takes all rights on an existing folder from its group and from other users, if this process may.
///
/// It leaves alone a folder that users share. It also leaves one that a user's symbolic link leads to
/// and that is not that user's, since root could otherwise be led to lock any folder.
pub fn make_private(path: &Path) {
    let chmod = || {
        let (entry, folder) = (path.symlink_metadata()?, File::open(path)?);
        let found = folder.metadata()?;
        let is_trusted = entry.uid() == 0 || entry.uid() == found.uid();
        if is_trusted && found.is_dir() && found.mode() & STICKY == 0 {
            folder.set_permissions(Permissions::from_mode(found.mode() & !GROUP_AND_OTHERS))?;
        }
        io::Result::Ok(())
    };
    _ = chmod();
}

/// Fails if any user can enter the folder, and each folder on the way to it.
pub fn require_private(path: &Path) -> Result<(), FileError> {
    const OTHERS_ENTER: u32 = 0o001;
    let is_open = |folder: &Path| folder.metadata().is_ok_and(|it| it.mode() & OTHERS_ENTER != 0);
    if path.canonicalize().is_ok_and(|path| path.ancestors().all(is_open)) {
        let problem = "other users could read the data in this folder; run `chmod o-rwx` on it, or \
                       use a folder of its own inside it";
        return Err(FileError::new(path, problem));
    }
    Ok(())
}
