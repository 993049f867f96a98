//! Tells when the data folder is older than what the key has signed.
//!
//! A small file beside the key follows the voting state. It is written after each sync and is never
//! synced itself, so it may trail the database but cannot lead it, unless the database went back.

use std::{
    fs::{
        File, {self},
    },
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use suprabft_chain::Round;
use suprabft_consensus::{VotingState, moonshot::Signed};

use crate::{Error, error::at};

/// The epoch, and a sum that grows with every vote in it.
type Mark = (u64, u64);

const UNUSED: Mark = (0, 0);
/// No database is that far, so only one that knows it is rejoining will do.
const REJOINING: Mark = (u64::MAX, u64::MAX);

fn mark_of(state: &VotingState) -> Mark {
    let rounds = |Signed { optimistic, main }: &Signed| {
        let headers = optimistic.iter().chain(main.iter().map(|(_, header)| header));
        headers.map(|header| header.round).collect::<Vec<_>>()
    };
    let own = [state.round().minus(1), state.lock.round(), state.timeout_round];
    let all = [&own[..], &rounds(&state.prepared), &rounds(&state.proposed)].concat();
    (state.lock.epoch.0, all.into_iter().fold(Round(0), |sum, round| sum.plus(round.0)).0)
}

/// Always of one length, so that each write covers the last.
fn text((epoch, sum): Mark) -> String {
    format!("{epoch:020} {sum:020}\n")
}

pub fn unused() -> String {
    text(UNUSED)
}

fn parse(text: &str) -> Option<Mark> {
    let mut numbers = text.split_whitespace().map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// Whether the key may have signed more than `state` records.
pub fn is_ahead_of(path: &Path, state: &VotingState) -> Result<bool, Error> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read.map_err(at(path))?,
    };
    // A power cut may leave zeros in a file that was never synced.
    if bytes.iter().any(|byte| *byte != 0) {
        let recorded = parse(&String::from_utf8_lossy(&bytes));
        return Ok(recorded.is_none_or(|recorded| recorded > mark_of(state)));
    }
    // A key with neither a mark nor votes was brought here from elsewhere.
    if mark_of(state) == UNUSED {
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
        let mark = if state.rejoining { REJOINING } else { mark_of(state) };
        self.file.write_all_at(text(mark).as_bytes(), 0).map_err(at(&self.path))
    }
}
