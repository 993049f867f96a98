//! Tells when the data folder is older than what the key has signed.
//!
//! A small file beside the key follows the voting state. It is written after each sync and is never
//! synced itself, so it may trail the database but cannot lead it, unless the database went back.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use suprabft_consensus::{VotingState, moonshot::Signed};

use crate::{Error, error::at};

/// How far a key has been used. It grows with every vote.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Level {
    epoch: u64,
    /// Of all the rounds in the voting state.
    sum: u64,
}

impl Level {
    const UNUSED: Self = Self { epoch: 0, sum: 0 };
    /// No database is that far, so only one that knows it is rejoining will do.
    const REJOINING: Self = Self { epoch: u64::MAX, sum: u64::MAX };

    fn of(state: &VotingState) -> Self {
        let mut sum = state.round().minus(1).plus(state.lock.round().0).plus(state.timeout_round.0);
        for Signed { optimistic, main } in [&state.prepared, &state.proposed] {
            if let Some(header) = optimistic {
                sum = sum.plus(header.round.0);
            }
            if let Some((_, header)) = main {
                sum = sum.plus(header.round.0);
            }
        }
        Self { epoch: state.lock.epoch.0, sum: sum.0 }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace();
        Some(Self { epoch: words.next()?.parse().ok()?, sum: words.next()?.parse().ok()? })
    }

    /// Always of one length, so that each write covers the last.
    fn text(self) -> String {
        format!("{:020} {:020}\n", self.epoch, self.sum)
    }
}

pub fn unused() -> String {
    Level::UNUSED.text()
}

/// Whether the key may have signed more than `state` records.
pub fn is_ahead_of(path: &Path, state: &VotingState) -> Result<bool, Error> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read.map_err(at(path))?,
    };
    // A power cut may leave zeros in a file that was never synced.
    if bytes.iter().any(|byte| *byte != 0) {
        let recorded = Level::parse(&String::from_utf8_lossy(&bytes));
        return Ok(recorded.is_none_or(|recorded| recorded > Level::of(state)));
    }
    // A key with neither a mark nor votes was brought here from elsewhere.
    if Level::of(state) == Level::UNUSED {
        return Ok(true);
    }
    // Where only the data is on a volume, each restart loses the mark. If the replica then
    // rejoined, restarting all at once would end the chain.
    let path = path.display();
    tracing::warn!("{path} is missing or empty, so nothing shows whether the data has gone back");
    Ok(false)
}

pub struct Watermark {
    file: File,
    inode: u64,
    path: PathBuf,
}

impl Watermark {
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(at(&path))?;
        let inode = file.metadata().map_err(at(&path))?.ino();
        Ok(Self { file, inode, path })
    }

    /// Call once `state` is synced.
    pub fn follow(&mut self, state: &VotingState) -> Result<(), Error> {
        if !self.path.metadata().is_ok_and(|there| there.ino() == self.inode) {
            *self = Self::open(self.path.clone())?;
            self.file.set_len(0).map_err(at(&self.path))?;
            tracing::warn!("{} was removed or replaced, and is written anew", self.path.display());
        }
        let level = if state.rejoining { Level::REJOINING } else { Level::of(state) };
        self.file.write_all_at(level.text().as_bytes(), 0).map_err(at(&self.path))
    }
}
