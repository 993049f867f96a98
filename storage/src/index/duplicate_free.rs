//! A note of each recent block that repeated no id of an earlier one.
//!
//! A restart delivers the blocks of the last layers again. Its Bloom filter is not yet made then,
//! so it would look each id up on disk, which takes longer the more there are. A block that has a
//! note needs no lookups.
//!
//! A note is a digest, so one that is damaged or of another chain fits no block. None is synced, and
//! a failure to write one is ignored: its loss costs only time.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use foldhash::HashSet;
use suprabft_chain::{EpochInfo, Header};
use suprabft_crypto::{Hash, sha256, tagged};

/// The notes of the young layer, and of the one before.
const YOUNG: &str = "novel";
const OLD: &str = "novel.old";

#[derive(Clone, Copy)]
pub struct Note(Hash);

impl Note {
    /// These two digests settle what the block and all before it deliver.
    pub fn of(block: &Header, epoch: &EpochInfo) -> Self {
        Self(sha256(&tagged("novel", &(epoch.genesis, block.digest()))))
    }
}

pub struct DuplicateFreeBlocks {
    folder: PathBuf,
    from_last_run: HashSet<Hash>,
    file: Option<File>,
    end: u64,
}

impl DuplicateFreeBlocks {
    pub fn read(folder: &Path) -> Self {
        let notes_in = |name| {
            let bytes = fs::read(folder.join(name)).unwrap_or_default();
            let (notes, _torn) = bytes.as_chunks();
            notes.to_vec()
        };
        let (old, young): (Vec<Hash>, _) = (notes_in(OLD), notes_in(YOUNG));
        Self {
            folder: folder.to_owned(),
            end: size_of_val(&young[..]) as u64,
            from_last_run: old.into_iter().chain(young).collect(),
            file: None,
        }
    }

    pub fn had(&self, Note(note): Note) -> bool {
        self.from_last_run.contains(&note)
    }

    pub fn add(&mut self, Note(note): Note) {
        if self.file.is_none() {
            let path = self.folder.join(YOUNG);
            self.file = File::options().write(true).create(true).truncate(false).open(path).ok();
        }
        if self.file.as_ref().is_some_and(|file| file.write_all_at(&note, self.end).is_ok()) {
            self.end += note.len() as u64;
        }
    }

    /// Call when the young layer becomes the old one.
    pub fn begin_layer(&mut self) {
        _ = fs::rename(self.folder.join(YOUNG), self.folder.join(OLD));
        self.file = None;
        self.end = 0;
    }
}
