//! A key file: the 32-byte Ed25519 seed in hex, readable by its owner only.

use std::{os::unix::fs::PermissionsExt, path::Path};

use suprabft_crypto::SecretKey;

use crate::{FileError, create, read_text};

pub fn write_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    create(path, &format!("{}\n", hex::encode(key.expose_seed())), 0o600)
}

pub fn read_key(path: &Path) -> Result<SecretKey, FileError> {
    let key = read_text(path)?.parse().map_err(|error| {
        FileError::new(path, format!("this is not a key from `suprabft keygen`: {error}"))
    })?;
    let mode = path.metadata().map_err(|error| FileError::new(path, error))?.permissions().mode();
    if mode & 0o077 != 0 {
        return Err(FileError::new(path, "other users can read this key; run `chmod 600` on it"));
    }
    Ok(key)
}
