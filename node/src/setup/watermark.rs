//! Tells when the data folder is older than what the key has signed.
//!
//! A small file beside the key follows the voting state. It is written after each sync and is not
//! synced itself, so it may trail the database but cannot lead it, unless the database went back.
//! Signatures cover the genesis digest, so it has a mark for each genesis that the key has run under.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use suprabft_chain::{Genesis, GenesisDigest};
use suprabft_consensus::{Usage, VotingState};

use crate::{Error, error::at};

/// How far a key has been used. It rises with every vote, and across a rejoining.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Level {
    epoch: u64,
    round: u64,
    /// It tells apart the votes of one round, and by itself would fall when a replica rejoins without
    /// its old votes.
    sum: u64,
}

impl Level {
    const UNUSED: Self = Self { epoch: 0, round: 1, sum: 0 };
    /// No database is that far, so only one that knows it is rejoining will do.
    const REJOINING: Self = Self { epoch: u64::MAX, round: u64::MAX, sum: u64::MAX };

    fn of(state: &VotingState) -> Self {
        let Usage { epoch, round, within_round } = state.usage();
        Self { epoch: epoch.0, round: round.0, sum: within_round }
    }
}

#[derive(Clone, Copy)]
struct KeyUse {
    genesis: GenesisDigest,
    epoch: u64,
    /// A stored file of one line has neither this nor the genesis, which is then the chain's first.
    round: Option<u64>,
    sum: u64,
}

impl KeyUse {
    fn new(genesis: GenesisDigest, Level { epoch, round, sum }: Level) -> Self {
        Self { genesis, epoch, round: Some(round), sum }
    }

    fn parse(words: &[&str], origin: GenesisDigest) -> Option<Self> {
        let (epoch, sum, round, genesis) = match words {
            [epoch, sum] => (epoch, sum, None, origin),
            [epoch, sum, round, genesis] => {
                (epoch, sum, Some(round.parse().ok()?), genesis.parse().ok()?)
            }
            _ => return None,
        };
        Some(Self { genesis, epoch: epoch.parse().ok()?, round, sum: sum.parse().ok()? })
    }

    /// Always of one length, so that each write covers the last.
    fn text(self) -> String {
        let Self { genesis, epoch, round, sum } = self;
        format!("{epoch:020} {sum:020}\n{:020} {genesis}\n", round.unwrap_or(u64::MAX))
    }

    fn is_above(self, level: Level) -> bool {
        let Self { epoch, round, sum, .. } = self;
        Level { epoch, round: round.unwrap_or(level.round), sum } > level
    }
}

enum Contents {
    Missing,
    Corrupt,
    Marks(Vec<KeyUse>),
}

fn read(path: &Path, genesis: &Genesis) -> Result<Contents, Error> {
    const WORDS_PER_MARK: usize = 4;
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read.map_err(at(path))?,
    };
    // A power cut may leave zeros in a file that was never synced.
    let text = String::from_utf8_lossy(&bytes);
    let text = text.trim_end_matches('\0');
    if text.is_empty() {
        return Ok(Contents::Missing);
    }
    let words: Vec<_> = text.split_whitespace().collect();
    let origin = genesis.origin().digest();
    let marks = words.chunks(WORDS_PER_MARK).map(|words| KeyUse::parse(words, origin));
    match marks.collect::<Option<Vec<_>>>() {
        Some(marks) if !marks.is_empty() => Ok(Contents::Marks(marks)),
        _ => Ok(Contents::Corrupt),
    }
}

/// The file of a key that has signed nothing under `genesis`.
pub fn unused(genesis: &Genesis) -> String {
    KeyUse::new(genesis.digest(), Level::UNUSED).text()
}

/// Whether the key has run under `genesis`, or was set up to. `None` if the file cannot tell.
pub fn has_mark(path: &Path, genesis: &Genesis) -> Result<Option<bool>, Error> {
    let Contents::Marks(marks) = read(path, genesis)? else { return Ok(None) };
    Ok(Some(marks.iter().any(|mark| mark.genesis == genesis.digest())))
}

/// Whether the key may have signed more under `genesis` than `state` records.
pub fn is_ahead_of(path: &Path, genesis: &Genesis, state: &VotingState) -> Result<bool, Error> {
    let level = Level::of(state);
    match read(path, genesis)? {
        Contents::Corrupt => Ok(true),
        Contents::Marks(marks) => {
            match marks.iter().find(|mark| mark.genesis == genesis.digest()) {
                Some(mark) => Ok(mark.is_above(level)),
                // Unless this is the first start after a recovery, the file is another chain's.
                None => Ok(genesis.recovery.is_none()),
            }
        }
        // A key with neither a mark nor votes was brought here from elsewhere.
        Contents::Missing if level == Level::UNUSED => Ok(true),
        // Where only the data is on a volume, each restart loses the mark. If the replica then
        // rejoined, restarting all at once would stop the chain.
        Contents::Missing => {
            let path = path.display();
            tracing::warn!(
                "{path} is missing or empty, so nothing shows whether the data has gone back"
            );
            Ok(false)
        }
    }
}

pub struct Watermark {
    path: PathBuf,
    genesis: GenesisDigest,
    /// The marks for any other genesis, which follow ours in the file.
    others: String,
    file: File,
    /// Of the file, once it has been written in full.
    inode: Option<u64>,
}

impl Watermark {
    pub fn open(path: PathBuf, genesis: &Genesis) -> Result<Self, Error> {
        let mut others = String::new();
        if let Contents::Marks(marks) = read(&path, genesis)? {
            for mark in marks.iter().filter(|mark| mark.genesis != genesis.digest()) {
                others += &mark.text();
            }
        }
        let file = open_to_write(&path)?;
        Ok(Self { path, genesis: genesis.digest(), others, file, inode: None })
    }

    /// Call once `state` is synced.
    pub fn follow(&mut self, state: &VotingState) -> Result<(), Error> {
        let level = if state.is_rejoining() { Level::REJOINING } else { Level::of(state) };
        let mark = KeyUse::new(self.genesis, level).text();
        let Some(inode) = self.inode else { return self.write_in_full(mark) };
        if !self.path.metadata().is_ok_and(|there| there.ino() == inode) {
            tracing::warn!("{} was removed or replaced, and is written anew", self.path.display());
            return self.write_in_full(mark);
        }
        self.file.write_all_at(mark.as_bytes(), 0).map_err(at(&self.path))
    }

    fn write_in_full(&mut self, mark: String) -> Result<(), Error> {
        self.file = open_to_write(&self.path)?;
        let text = mark + &self.others;
        self.file.write_all_at(text.as_bytes(), 0).map_err(at(&self.path))?;
        self.file.set_len(text.len() as u64).map_err(at(&self.path))?;
        self.inode = Some(self.file.metadata().map_err(at(&self.path))?.ino());
        Ok(())
    }
}

fn open_to_write(path: &Path) -> Result<File, Error> {
    File::options().write(true).create(true).truncate(false).open(path).map_err(at(path))
}
