//! Keys for a run: real Ed25519, or a stand-in that is a thousand times quicker.
//!
//! Anyone could forge the stand-in. It is sound here because a simulated replica, Byzantine or not,
//! is only ever given its own signer.

use std::{
    hash::{DefaultHasher, Hasher},
    sync::Arc,
};

use suprabft_crypto::{Ed25519, PublicKey, Scheme, SecretKey, Signature, Signer};

pub fn keys(count: usize, real: bool) -> (Arc<dyn Scheme>, Vec<Arc<dyn Signer>>) {
    let seeds = (0..count).map(|index| suprabft_crypto::sha256(&index.to_be_bytes()));
    if real {
        let signers = seeds.map(|seed| Arc::new(SecretKey::from_seed(seed)) as _).collect();
        return (Arc::new(Ed25519::default()), signers);
    }
    (Arc::new(StandIn), seeds.map(|seed| Arc::new(StandInKey(PublicKey(seed))) as _).collect())
}

struct StandIn;

struct StandInKey(PublicKey);

impl Signer for StandInKey {
    fn public(&self) -> PublicKey {
        self.0
    }

    fn sign(&self, message: &[u8]) -> Signature {
        let mut hasher = DefaultHasher::new();
        hasher.write(&self.0.0[..8]);
        hasher.write(message);
        let mut signature = [0; 64];
        signature[..8].copy_from_slice(&hasher.finish().to_be_bytes());
        Signature(signature)
    }
}

impl Scheme for StandIn {
    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
        StandInKey(*key).sign(message) == *signature
    }

    fn is_sound(&self, _: &PublicKey) -> bool {
        true
    }
}
