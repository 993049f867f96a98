//! A key file: the 32-byte Ed25519 seed in hex, or the PEM that `openssl genpkey` writes.

use std::{os::unix::fs::MetadataExt, path::Path};

use rustix::process::{getegid, getgroups};
use rustls_pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use suprabft_crypto::SecretKey;

use crate::{FileError, create, read_pem};

/// What comes just before the seed in PKCS #8: the name of Ed25519, and two lengths (RFC 8410).
const BEFORE_SEED: &[u8] = b"\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const GROUP_WRITES: u32 = 0o020;
const OPEN_TO_ALL: u32 = 0o007;

pub fn write_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    create(path, &format!("{}\n", hex::encode(key.expose_seed())), 0o600)
}

pub fn read_key(path: &Path) -> Result<SecretKey, FileError> {
    let key = parse(&read_pem(path)?).map_err(|problem| FileError::new(path, problem))?;
    check_permissions(path)?;
    Ok(key)
}

fn parse(text: &str) -> Result<SecretKey, String> {
    if !text.contains("-----BEGIN") {
        let foreign = |error| format!("this is not a key from `suprabft keygen`: {error}");
        return text.parse().map_err(foreign);
    }
    seed_in_pem(text).map(SecretKey::from_seed).ok_or_else(|| {
        "this is not an unencrypted Ed25519 key; make one with `suprabft keygen` or \
         `openssl genpkey -algorithm ed25519`"
            .into()
    })
}

fn seed_in_pem(text: &str) -> Option<[u8; 32]> {
    let key = PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes()).ok()?;
    let der = key.secret_pkcs8_der();
    let at = der.windows(BEFORE_SEED.len()).position(|window| window == BEFORE_SEED)?;
    der[at + BEFORE_SEED.len()..].first_chunk().copied()
}

/// A secret that is mounted for a service belongs to root, and is read through its group.
/// Kubernetes also lets the pod's group write all that is on a volume.
fn check_permissions(path: &Path) -> Result<(), FileError> {
    let metadata = path.metadata().map_err(|error| FileError::new(path, error))?;
    if metadata.mode() & OPEN_TO_ALL != 0 {
        let problem = "other users can read this key; run `chmod 600` on it, or mount it as 0440";
        return Err(FileError::new(path, problem));
    }
    if metadata.mode() & GROUP_WRITES != 0 && !is_our_group(metadata.gid()) {
        return Err(FileError::new(path, "other users can change this key; run `chmod g-w` on it"));
    }
    Ok(())
}

fn is_our_group(id: u32) -> bool {
    let others = getgroups().unwrap_or_default();
    getegid().as_raw() == id || others.iter().any(|group| group.as_raw() == id)
}
