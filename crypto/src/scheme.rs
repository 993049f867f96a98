//! Signing and checking, behind traits so that the simulator can stand in a cheaper scheme.

use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::{PublicKey, SecretKey, Signature, Signer, tabled::TabledKey};

/// Enough for several rounds of the largest committee's votes.
const REMEMBERED: usize = 2048;
/// A key gets a table after so many good signatures. Making one takes as long as six checks.
const SIGNATURES_PER_TABLE: u32 = 64;
/// They take 28 MB.
const REMEMBERED_TABLES: usize = 128;

pub trait Scheme: Send + Sync {
    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool;

    /// Whether `key` may join a committee.
    fn is_sound(&self, key: &PublicKey) -> bool;
}

/// Strict Ed25519, one signature at a time.
///
/// A vote arrives once alone and again inside certificates, so recent good signatures are
/// remembered with their key and message, and checked only once.
pub struct Ed25519 {
    keys: Mutex<LruCache<PublicKey, KnownKey>>,
    tables: Mutex<LruCache<PublicKey, Arc<TabledKey>>>,
    good: Mutex<LruCache<Signature, (PublicKey, Vec<u8>)>>,
}

impl Default for Ed25519 {
    fn default() -> Self {
        Self {
            keys: LruCache::new(REMEMBERED).into(),
            tables: LruCache::new(REMEMBERED_TABLES).into(),
            good: LruCache::new(REMEMBERED).into(),
        }
    }
}

#[derive(Clone, Copy)]
struct KnownKey {
    point: VerifyingKey,
    /// Those that were checked without a table, since it last got one.
    good_signatures: u32,
}

impl Ed25519 {
    /// A signer whose signatures this scheme need not check when they come back.
    pub fn signer(self: &Arc<Self>, key: SecretKey) -> Arc<dyn Signer> {
        Arc::new(Remembering { key, scheme: self.clone() })
    }

    fn look_up(&self, key: &PublicKey) -> Option<KnownKey> {
        if let Some(known) = self.keys.lock().get(key) {
            return Some(*known);
        }
        Some(KnownKey { point: VerifyingKey::from_bytes(&key.0).ok()?, good_signatures: 0 })
    }

    fn check(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
        let table = self.tables.lock().get(key).cloned();
        if let Some(table) = table {
            return table.verify(message, signature);
        }
        let Some(mut known) = self.look_up(key) else { return false };
        if known.point.verify_strict(message, &signature.0.into()).is_err() {
            return false;
        }
        known.good_signatures = (known.good_signatures + 1) % SIGNATURES_PER_TABLE;
        self.keys.lock().insert(*key, known);
        if known.good_signatures == 0 {
            let table = Arc::new(TabledKey::new(known.point));
            self.tables.lock().insert(*key, table);
        }
        true
    }
}

impl Scheme for Ed25519 {
    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
        if let Some((signer, signed)) = self.good.lock().get(signature)
            && signer == key
            && signed == message
        {
            return true;
        }
        if !self.check(key, message, signature) {
            return false;
        }
        self.good.lock().insert(*signature, (*key, message.to_vec()));
        true
    }

    /// Libraries disagree on signatures by keys with a small-order part, so none is admitted.
    fn is_sound(&self, key: &PublicKey) -> bool {
        let Some(KnownKey { point, .. }) = self.look_up(key) else { return false };
        !point.is_weak() && point.to_edwards().is_torsion_free()
    }
}

struct Remembering {
    key: SecretKey,
    scheme: Arc<Ed25519>,
}

impl Signer for Remembering {
    fn public(&self) -> PublicKey {
        self.key.public()
    }

    fn sign(&self, message: &[u8]) -> Signature {
        let signature = self.key.sign(message);
        self.scheme.good.lock().insert(signature, (self.public(), message.to_vec()));
        signature
    }
}
