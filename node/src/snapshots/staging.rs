//! The folder in which a snapshot gathers until it is installed.
//!
//! Nothing in it is trusted, or synced before it is whole. Each chunk is named by its digest and
//! checked when it is read, so whatever a kill or a power cut has left is used, even for another
//! snapshot.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use suprabft_chain::{GenesisDigest, Snapshot, items_in};
use suprabft_crypto::{Hash, codec::Codec, sha256};
use suprabft_files::create_private_folder;

const FOLDER: &str = "snapshot";
const DESCRIPTION: &str = "manifest";

#[derive(Clone)]
pub struct Staging {
    pub folder: PathBuf,
    genesis: GenesisDigest,
}

impl Staging {
    pub fn new(data: &Path, genesis: GenesisDigest) -> Self {
        Self { folder: data.join(FOLDER), genesis }
    }

    fn path_of(&self, chunk: &Hash) -> PathBuf {
        self.folder.join(hex::encode(chunk))
    }

    /// The one that was last begun under this genesis.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let contents = fs::read(self.folder.join(DESCRIPTION)).ok()?;
        let (checksum, encoding) = <(Hash, Bytes)>::decode(contents).ok()?;
        if checksum != sha256(&encoding) {
            return None;
        }
        let (genesis, snapshot) = <(GenesisDigest, Snapshot)>::decode(encoding).ok()?;
        (genesis == self.genesis).then_some(snapshot)
    }

    /// Removes the chunks that are no part of `snapshot`.
    pub(super) fn begin(&self, snapshot: &Snapshot) -> io::Result<()> {
        create_private_folder(&self.folder)?;
        let wanted = BTreeSet::from_iter(snapshot.manifest.chunks().map(|it| self.path_of(it)));
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            if !wanted.contains(&path) {
                fs::remove_file(path)?;
            }
        }
        let encoding = Bytes::from((self.genesis, snapshot.clone()).encode());
        fs::write(self.folder.join(DESCRIPTION), (sha256(&encoding), encoding).encode())
    }

    /// The numbers of the chunks that are not here in full.
    pub fn missing(&self, snapshot: &Snapshot) -> impl Iterator<Item = usize> {
        let chunks = snapshot.manifest.chunks().enumerate();
        chunks.filter(|(_, digest)| self.read(digest).is_err()).map(|(number, _)| number)
    }

    /// Returns false, and stores nothing, if `chunk` does not have this `digest`.
    pub(super) fn put(&self, digest: &Hash, chunk: &[u8]) -> io::Result<bool> {
        if sha256(chunk) != *digest {
            return Ok(false);
        }
        // Two peers may send the same chunk at once, and it must not be cut short in between.
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        io::Write::write_all(&mut file, chunk)?;
        file.persist(self.path_of(digest))?;
        Ok(true)
    }

    fn read(&self, digest: &Hash) -> io::Result<Bytes> {
        let chunk = fs::read(self.path_of(digest))?;
        if sha256(&chunk) != *digest {
            return Err(io::Error::new(ErrorKind::InvalidData, "a chunk has changed"));
        }
        Ok(chunk.into())
    }

    pub(super) fn items(&self, chunks: &[Hash]) -> impl Iterator<Item = io::Result<Bytes>> + Send {
        chunks.iter().flat_map(|digest| match self.read(digest) {
            Ok(chunk) => Vec::from_iter(items_in(chunk).map(Ok)),
            Err(error) => vec![Err(error)],
        })
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.folder)? {
            fs::File::open(entry?.path())?.sync_all()?;
        }
        fs::File::open(&self.folder)?.sync_all()?;
        fs::File::open(self.folder.join(".."))?.sync_all()
    }

    pub fn remove(&self) -> io::Result<()> {
        match fs::remove_dir_all(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
