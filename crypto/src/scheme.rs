//! Signing and checking, behind traits so that the simulator can stand in a cheaper scheme.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use ed25519_dalek::VerifyingKey;
use parking_lot::Mutex;

use crate::{PublicKey, SecretKey, Signature, Signer};

pub trait Scheme: Send + Sync {
    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool;

    /// Whether `key` may join a committee.
    fn is_sound(&self, key: &PublicKey) -> bool;
}

/// Strict Ed25519, one signature at a time.
///
/// A vote arrives once alone and again inside certificates, so recent good signatures are
/// remembered with their key and message, and checked only once.
#[derive(Default)]
pub struct Ed25519 {
    keys: Mutex<Recent<PublicKey, VerifyingKey>>,
    good: Mutex<Recent<Signature, (PublicKey, Vec<u8>)>>,
}

impl Ed25519 {
    /// A signer whose signatures this scheme need not check when they come back.
    pub fn signer(self: &Arc<Self>, key: SecretKey) -> Arc<dyn Signer> {
        Arc::new(Remembering { key, scheme: self.clone() })
    }

    fn decompress(&self, key: &PublicKey) -> Option<VerifyingKey> {
        if let Some(point) = self.keys.lock().get(key) {
            return Some(*point);
        }
        let point = VerifyingKey::from_bytes(&key.0).ok()?;
        self.keys.lock().insert(*key, point);
        Some(point)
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
        let Some(point) = self.decompress(key) else { return false };
        let parsed = ed25519_dalek::Signature::from_bytes(&signature.0);
        if point.verify_strict(message, &parsed).is_err() {
            return false;
        }
        self.good.lock().insert(*signature, (*key, message.to_vec()));
        true
    }

    /// Libraries disagree on signatures by keys with a small-order part, so none is admitted.
    fn is_sound(&self, key: &PublicKey) -> bool {
        let Some(point) = self.decompress(key) else { return false };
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

/// A map that holds at least its latest `GENERATION` entries, and at most twice as many.
struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { young: HashMap::new(), old: HashMap::new() }
    }
}

impl<K: Hash + Eq, V> Recent<K, V> {
    /// Room for two rounds of the largest committee's prepares.
    const GENERATION: usize = 1024;

    fn get(&self, key: &K) -> Option<&V> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    fn insert(&mut self, key: K, value: V) {
        if self.young.len() >= Self::GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, value);
    }
}
