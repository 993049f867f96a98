//! A replica's home folder: what is where in it, and setting one up.

use std::{
    fs,
    path::{Path, PathBuf},
};

use suprabft_consensus::Genesis;
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use suprabft_files::{create, genesis_to_toml, read_genesis, read_key, write_key};
use suprabft_storage::{Index, Store};

use crate::{Error, config::Config, error::at, watermark};

#[derive(Clone, Debug)]
pub struct Home(pub PathBuf);

impl Home {
    pub fn config(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub fn genesis(&self) -> PathBuf {
        self.0.join("genesis.toml")
    }

    pub fn key(&self) -> PathBuf {
        self.0.join("key")
    }

    /// Outside `data`, so that it can tell when that folder has been lost or rolled back.
    pub(crate) fn watermark(&self) -> PathBuf {
        self.0.join("key.used")
    }

    pub fn data(&self) -> PathBuf {
        self.0.join("data")
    }

    /// Sets up a home for a key that has never signed on this chain. The key may be there already.
    pub fn init(&self, genesis: &Genesis, key: &SecretKey, config: &Config) -> Result<(), Error> {
        config.check().map_err(Error::Setup)?;
        if genesis.committee.seat_of(&key.public()).is_none() && !config.observer {
            return Err(not_seated(key.public()));
        }
        if self.config().exists() {
            let home = self.0.display();
            return Err(Error::Setup(format!("{home} is already set up; edit its config.toml")));
        }
        fs::create_dir_all(&self.0).map_err(at(&self.0))?;
        if !read_key(&self.key()).is_ok_and(|there| there.public() == key.public()) {
            write_key(&self.key(), key)?;
        }
        if !read_genesis(&self.genesis()).is_ok_and(|there| there == *genesis) {
            create(&self.genesis(), &genesis_to_toml(genesis), 0o644)?;
        }
        if !self.watermark().exists() {
            create(&self.watermark(), &watermark::unused(), 0o644)?;
        }
        Ok(create(&self.config(), &config.to_toml(), 0o644)?)
    }

    /// Opens the databases of a replica that has run before.
    pub fn open_existing(&self) -> Result<(Store, Index), Error> {
        if !self.data().join("chain").is_dir() {
            let home = self.0.display();
            return Err(Error::Setup(format!("{home} holds no data; check the path to the home")));
        }
        self.open(&read_genesis(&self.genesis())?)
    }

    pub(crate) fn open(&self, genesis: &Genesis) -> Result<(Store, Index), Error> {
        let data = self.data();
        fs::create_dir_all(&data).map_err(at(&data))?;
        let store = Store::open(&data.join("chain"), genesis)?;
        // Votes are synced inside these folders, so their own entries must be durable too.
        [&data, &self.0].into_iter().try_for_each(|folder| sync_folder(folder))?;
        Ok((store, Index::open(&data.join("index"), genesis.digest())?))
    }
}

pub(crate) fn sync_folder(path: &Path) -> Result<(), Error> {
    fs::File::open(path).and_then(|folder| folder.sync_all()).map_err(at(path))
}

pub(crate) fn not_seated(key: PublicKey) -> Error {
    Error::Setup(format!(
        "the key {key} is not in the committee; check the key and the genesis file, or set \
         observer = true to follow without voting"
    ))
}
