//! The root of a client's trust.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use suprabft_chain::Verifier;
use suprabft_crypto::Ed25519;

use crate::Error;

/// Shared by all clients of a process, so that a signature which several receive is checked once.
pub(crate) static SCHEME: LazyLock<Arc<Ed25519>> = LazyLock::new(Arc::default);

/// A chain's `genesis.toml`: all that is needed to verify what its replicas say.
#[derive(Clone, Debug)]
pub struct Genesis(#[doc(hidden)] pub suprabft_chain::Genesis);

impl Genesis {
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let genesis = suprabft_files::read_genesis(path.as_ref());
        genesis.map(Self).map_err(|error| Error::Setup(error.to_string()))
    }

    /// By epoch: that of epoch 0, and for a recovered chain all up to the latest recovery.
    pub(crate) fn verifiers(&self) -> Vec<Verifier> {
        self.0.verifiers(SCHEME.clone())
    }
}
