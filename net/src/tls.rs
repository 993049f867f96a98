//! The cryptography behind TLS, on every port.

use rustls::crypto::{CryptoProvider, ring};

/// `ring` has no post-quantum key exchange, which rustls flags. The keys that matter here are
/// Ed25519 anyway, and `ring` builds in a fraction of the time of the alternative.
#[allow(deprecated)]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}
