//! An acceptor's RocksDB: its open instances, and the proofs of all that have finished.

use std::{fs, path::Path};

use rocksdb::WriteBatch;
use suprabft_chain::{Durability, GenesisDigest};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_files::{create_private_folder, make_private, require_private};
use suprabft_storage::{self as storage, Database, LogDamage, key};

use crate::{
    error::Error,
    ids::{InstanceName, TrustDigest},
    rules::{Archive, Certificate, Record, Saved},
};

/// Of the records below.
const FORMAT: u32 = 1;
/// The format, and the acceptor's key. The stamp of the database has the trust file's digest.
const OWNER: &[u8] = b"\0acceptor";
/// By instance.
const OPEN: u8 = b'o';
const FINISHED: u8 = b'f';

const CACHE_BYTES: usize = 16 << 20;
const WRITE_BUFFER_BYTES: usize = 16 << 20;
const IF_LOST: &str = "an acceptor that has lost its votes counts as a liar, so it must stay down";

pub struct Store(Database);

impl Store {
    pub fn create(path: &Path, trust: TrustDigest, owner: PublicKey) -> Result<Self, Error> {
        let failed = |error| Error::Storage(format!("{}: {error}", path.display()));
        let is_new = !Database::exists(path).map_err(failed)?;
        create_private_folder(path).map_err(failed)?;
        let store = Self::open_database(path, trust)?;
        // One without an owner is from a first start that was cut short.
        if !is_new && store.0.get_bytes(OWNER).map_err(reword)?.is_some() {
            let path = path.display();
            return Err(Error::Setup(format!("{path} already has data; start without --new")));
        }
        let mut batch = WriteBatch::default();
        batch.put(OWNER, (FORMAT, owner).encode());
        store.0.write(batch, Durability::Synced).map_err(reword)?;
        // RocksDB syncs its own folder, but not the way to it.
        for folder in path.canonicalize().map_err(failed)?.ancestors().skip(1) {
            _ = fs::File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(store)
    }

    pub fn open(path: &Path, trust: TrustDigest, owner: PublicKey) -> Result<Self, Error> {
        let shown = path.display();
        let no_data = || {
            Error::Setup(format!(
                "{shown} has no data; give --new only if this acceptor has never run, since {IF_LOST}"
            ))
        };
        if !Database::exists(path).map_err(|error| Error::Storage(format!("{shown}: {error}")))? {
            return Err(no_data());
        }
        let store = Self::open_database(path, trust)?;
        let mut record = store.0.get_bytes(OWNER).map_err(reword)?.ok_or_else(no_data)?.into();
        if u32::take(&mut record) != Ok(FORMAT) {
            return Err(newer(path));
        }
        if PublicKey::decode(record) != Ok(owner) {
            return Err(Error::Setup(format!("{shown} has the data of another acceptor")));
        }
        Ok(store)
    }

    fn open_database(path: &Path, trust: TrustDigest) -> Result<Self, Error> {
        let failed = |error| Error::Storage(format!("{}: {error}", path.display()));
        make_private(path);
        require_private(path).map_err(|error| Error::Setup(error.to_string()))?;
        if let Some(damage) = LogDamage::find(path).map_err(failed)? {
            if !damage.is_in_last_record {
                return Err(damaged(path, "in its write-ahead log"));
            }
            // A power cut leaves such a record, and nothing was sent that depends on it.
            let log = damage.logs[0].display();
            tracing::warn!("dropped the last record of {log}, which was not written whole");
            damage.cut().map_err(failed)?;
        }
        let options = Database::options(CACHE_BYTES, WRITE_BUFFER_BYTES);
        Database::open(path, &options, GenesisDigest(trust.0)).map(Self).map_err(reword)
    }

    pub fn open_instances(&self) -> Result<Vec<(InstanceName, Saved)>, Error> {
        self.0.entries(OPEN).map(|entry| entry.map_err(reword)).collect()
    }

    pub fn sync(&self, records: Vec<(InstanceName, Record)>) -> Result<(), Error> {
        let mut batch = WriteBatch::default();
        for (name, record) in records {
            match record {
                Record::Open(saved) => batch.put(key(OPEN, &name), saved.encode()),
                Record::Finished(proofs) => {
                    batch.delete(key(OPEN, &name));
                    batch.put(key(FINISHED, &name), proofs.encode());
                }
            }
        }
        self.0.write(batch, Durability::Synced).map_err(reword)
    }
}

impl Archive for Store {
    type Error = Error;

    fn proofs(&self, instance: &InstanceName) -> Result<Vec<Certificate>, Error> {
        Ok(self.0.get(&key(FINISHED, instance)).map_err(reword)?.unwrap_or_default())
    }
}

/// The storage's own advice is for a replica, which can rejoin.
fn reword(error: storage::Error) -> Error {
    match error {
        storage::Error::Foreign { path, found, .. } => Error::Setup(format!(
            "{} was written under a trust file with the digest {found}; put that one back. Only \
             addresses and the quota can change",
            path.display()
        )),
        storage::Error::Newer { path, .. } => newer(&path),
        storage::Error::Locked(path) => {
            Error::Storage(format!("{} is in use by another process", path.display()))
        }
        storage::Error::Damaged { path, detail } | storage::Error::DamagedLog { path, detail } => {
            damaged(&path, &detail)
        }
        other => Error::Storage(other.to_string()),
    }
}

fn newer(path: &Path) -> Error {
    Error::Storage(format!("{} has a newer format; upgrade suprabft", path.display()))
}

fn damaged(path: &Path, detail: &str) -> Error {
    Error::Storage(format!("{} is damaged ({detail}); {IF_LOST}", path.display()))
}
