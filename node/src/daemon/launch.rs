//! What outlasts one run of the parts, since installing a snapshot starts them anew.

use std::sync::{Arc, OnceLock, atomic::AtomicBool};

use suprabft_application::Application;
use suprabft_chain::Genesis;
use suprabft_crypto::SecretKey;
use suprabft_files::{read_genesis, read_key};

use crate::{
    error::Error,
    setup::{config::Config, guard::Guard, home::Home, opening::Freshness},
};

/// What a replica is started with.
#[derive(Clone)]
pub struct Launch {
    pub home: Home,
    pub config: Config,
    /// The settings that were given as flags, and stay when the file is read again.
    pub flags: Vec<(String, String)>,
    pub freshness: Freshness,
    /// In place of the key-value store.
    pub application: Option<Arc<dyn Application>>,
    /// Each SIGHUP sets it.
    pub wants_reload: Arc<AtomicBool>,
    /// Only the first start of a process reads these, since each may be a pipe.
    pub files: Arc<OnceLock<Files>>,
}

#[derive(Clone)]
pub struct Files {
    pub(super) genesis: Genesis,
    pub(super) key: SecretKey,
    pub(super) guard: Arc<Guard>,
}

impl Launch {
    pub(super) fn read_files(&self) -> Result<Files, Error> {
        if let Some(files) = self.files.get() {
            return Ok(files.clone());
        }
        let files = Files {
            genesis: read_genesis(&self.home.genesis())?,
            key: read_key(&self.home.key())?,
            guard: Arc::new(Guard::load(&self.home, &self.config)?),
        };
        Ok(self.files.get_or_init(|| files).clone())
    }
}
