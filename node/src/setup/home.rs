//! A replica's home folder: what is where in it, and setting one up.

use std::{
    ffi::OsStr,
    fs::{File, Metadata},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::{
            ffi::OsStrExt,
            fs::{MetadataExt, fchown},
        },
    },
    path::{Path, PathBuf},
};

use rustix::fs::{Access, Dir, Mode, OFlags};
use suprabft_chain::Genesis;
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use suprabft_files::{
    create, create_private_folder, genesis_to_toml, make_private, read_genesis, read_key,
    require_private, write_key,
};
use suprabft_storage::{Database, Index, Store};

use crate::{
    Error,
    error::at,
    setup::{config::Config, watermark},
};

/// The databases in the data folder.
pub(crate) const DATABASES: [&str; 4] = ["chain", "index", "results", "kv"];
/// While the data folder has one of these files, a command is changing it or was interrupted. The
/// second holds the genesis that is being adopted.
pub(crate) const RESTORING: &str = "RESTORING";
pub(crate) const ADOPTING: &str = "ADOPTING";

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

    /// Where a local cluster sends the replica's output.
    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    /// Sets up a home, as for a key that has never signed on this chain. The key may be there already.
    pub fn init(&self, genesis: &Genesis, key: &SecretKey, config: &Config) -> Result<(), Error> {
        config.check().map_err(Error::Setup)?;
        if genesis.committee.index_of(&key.public()).is_none() && !config.observer {
            return Err(not_a_member(key.public()));
        }
        if self.config().exists() {
            let home = self.0.display();
            return Err(Error::Setup(format!("{home} is already set up; edit its config.toml")));
        }
        create_private_folder(&self.0).map_err(at(&self.0))?;
        if !read_key(&self.key()).is_ok_and(|there| there.public() == key.public()) {
            write_key(&self.key(), key)?;
        }
        if !read_genesis(&self.genesis()).is_ok_and(|there| there == *genesis) {
            create(&self.genesis(), &genesis_to_toml(genesis), 0o644)?;
        }
        if !self.watermark().exists() {
            create(&self.watermark(), &watermark::unused(genesis), 0o644)?;
        }
        Ok(create(&self.config(), &config.to_toml(), 0o644)?)
    }

    pub fn has_data(&self) -> Result<bool, Error> {
        let chain = self.data().join("chain");
        Database::exists(&chain).map_err(at(&chain))
    }

    /// Fails if the data is in the middle of the change that `mark` stands for.
    pub(crate) fn require_finished(&self, mark: &str) -> Result<(), Error> {
        if !self.data().join(mark).exists() {
            return Ok(());
        }
        let command = if mark == RESTORING { "restore" } else { "recover --adopt" };
        let home = self.0.display();
        Err(Error::Setup(format!("`suprabft {command}` has not finished in {home}; run it again")))
    }

    pub(crate) fn require_data(&self) -> Result<(), Error> {
        self.require_finished(RESTORING)?;
        self.require_finished(ADOPTING)?;
        if self.has_data()? {
            return Ok(());
        }
        let home = self.0.display();
        Err(Error::Setup(format!("{home} holds no data; check the path to the home")))
    }

    /// Lends out the databases of a stopped replica as they are, without repairing them.
    pub fn with_databases<T>(
        &self,
        work: impl FnOnce(&Store, &Index) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.require_data()?;
        let genesis = read_genesis(&self.genesis())?;
        let data = self.data();
        let open_and_work = || {
            let store = Store::open(&data.join("chain"), &genesis)?;
            work(&store, &Index::open(&data.join("index"), genesis.origin().digest())?)
        };
        let outcome = open_and_work();
        self.give_data_to_owner();
        outcome
    }

    pub(crate) fn give_data_to_owner(&self) {
        self.give_to_owner(&self.data());
        for database in DATABASES {
            let folder = self.data().join(database);
            if folder.is_symlink() {
                self.give_to_owner(&folder);
            }
        }
    }

    /// Opening a database writes to it. What root has made in `folder` goes to the owner of the
    /// data, since a replica that runs as that user could not start with it.
    pub(crate) fn give_to_owner(&self, folder: &Path) {
        if let Ok(data) = self.data().metadata()
            && rustix::process::geteuid().is_root()
            && data.uid() != 0
        {
            // A file system without owners refuses, and needs none.
            _ = give_away(rustix::fs::CWD, folder, &data);
            // A link, as to another disk, is followed only to a folder that is the owner's already.
            if folder.is_symlink()
                && let Ok(target) = File::open(folder)
                && target.metadata().is_ok_and(|target| target.uid() == data.uid())
            {
                _ = give_away(target.as_fd(), Path::new("."), &data);
            }
        }
    }

    pub(crate) fn create_data(&self) -> Result<(), Error> {
        create_private_folder(&self.data()).map_err(at(&self.data()))
    }

    /// Closes the data folder to other users, and each database too, which may be on a disk of its
    /// own. The data folder itself may be a volume that root owns, so all in it must be private by
    /// itself.
    pub(crate) fn make_data_private(&self) -> Result<(), Error> {
        let data = self.data();
        make_private(&data);
        for entry in data.read_dir().map_err(at(&data))?.flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                make_private(&entry.path());
            }
        }
        for database in DATABASES.map(|name| data.join(name)) {
            make_private(&database);
            require_private(&database)?;
        }
        Ok(())
    }

    /// Votes are synced inside the data folder, so its entries and its own must be durable too.
    pub(crate) fn sync_data(&self) -> Result<(), Error> {
        sync_folder(&self.data())?;
        let synced = File::open(&self.0).and_then(|home| home.sync_all());
        // A home that cannot be written has no new entry, and may be of a kind that cannot sync.
        let is_read_only = rustix::fs::access(&self.0, Access::WRITE_OK).is_err();
        if is_read_only { Ok(()) } else { synced.map_err(at(&self.0)) }
    }
}

/// It goes by open folders and follows no link, since `owner` could otherwise lead root anywhere.
fn give_away(parent: BorrowedFd, name: &Path, owner: &Metadata) -> rustix::io::Result<()> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = rustix::fs::openat(parent, name, flags, Mode::empty())?;
    if rustix::fs::fstat(&file)?.st_uid == 0 {
        _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
    }
    for entry in Dir::read_from(&file)?.flatten() {
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            _ = give_away(file.as_fd(), name.as_ref(), owner);
        }
    }
    Ok(())
}

pub(crate) fn sync_folder(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|folder| folder.sync_all()).map_err(at(path))
}

/// `name-1` in `folder`, or the first such that is not taken.
pub(crate) fn unused_name(folder: &Path, name: &str) -> PathBuf {
    let mut names = (1_u64..).map(|number| folder.join(format!("{name}-{number}")));
    names.find(|path| path.symlink_metadata().is_err()).expect("no folder is that full")
}

pub(crate) fn not_a_member(key: PublicKey) -> Error {
    Error::Setup(format!(
        "the key {key} is not in the committee; check the key and the genesis file, or set \
         observer = true to follow without voting"
    ))
}
