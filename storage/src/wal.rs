//! Finding damage in a database's write-ahead logs, and cutting it off.
//!
//! None of RocksDB's recovery modes will do. The strict ones refuse the last record that a power
//! cut leaves, and the lenient ones do not say whether they dropped only that or all that followed.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use crate::lock::FolderLock;

/// A log is a row of blocks, and a record is split into fragments that cross no block's end.
const BLOCK_BYTES: usize = 32 << 10;
/// A fragment's checksum (4 bytes), length (2) and kind (1).
const HEADER_BYTES: usize = 7;
/// The kinds of fragment that begin a record: a whole one, and the first of several.
const BEGINS_RECORD: [u8; 2] = [1, 2];
/// RocksDB stores a CRC-32C rotated, and with this added.
const CHECKSUM_MASK: u32 = 0xa282_ead8;

/// The first place where a database's logs are not what was written.
pub struct LogDamage {
    /// The damaged log, and then each later one.
    pub logs: Vec<PathBuf>,
    offset: u64,
    /// No sound record follows, so it may be a write that was never synced.
    pub is_in_last_record: bool,
    /// Keeps others out of the database until the logs are cut.
    _lock: FolderLock,
}

impl LogDamage {
    /// `None` also if there is no database, or it is in use.
    pub fn find(database: &Path) -> io::Result<Option<Self>> {
        let Ok(Some(lock)) = FolderLock::take(database) else { return Ok(None) };
        let mut logs = logs_in(database)?.into_iter().map(|(_number, path)| path);
        while let Some(log) = logs.next() {
            let Scan { first_damage, last_record } = scan(&fs::read(&log)?);
            let Some(offset) = first_damage else { continue };
            let mut damage = Self {
                logs: vec![log],
                offset: offset as u64,
                is_in_last_record: last_record.is_none_or(|last| last < offset),
                _lock: lock,
            };
            for later in logs {
                if scan(&fs::read(&later)?).last_record.is_some() {
                    damage.is_in_last_record = false;
                }
                damage.logs.push(later);
            }
            return Ok(Some(damage));
        }
        Ok(None)
    }

    /// Leaves the database as it was just before the damaged record was written.
    pub fn cut(self) -> io::Result<()> {
        cut_files(&self.logs, self.offset)
    }
}

/// Cuts the first of `files` at `offset`, and empties the others.
pub(crate) fn cut_files(files: &[PathBuf], offset: u64) -> io::Result<()> {
    // From the last, so that the damage is still found if this is interrupted.
    for (number, path) in files.iter().enumerate().rev() {
        let file = File::options().write(true).open(path)?;
        file.set_len(if number == 0 { offset } else { 0 })?;
        file.sync_all()?;
    }
    Ok(())
}

/// Each log with its number, the oldest first.
pub(crate) fn logs_in(database: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut logs = Vec::new();
    for entry in fs::read_dir(database)? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(".log")?.parse().ok());
        if let Some(number) = number {
            logs.push((number, entry.path()));
        }
    }
    logs.sort();
    Ok(logs)
}

/// Offsets in one log.
#[derive(Default)]
struct Scan {
    first_damage: Option<usize>,
    /// The last sound fragment that begins a record.
    last_record: Option<usize>,
}

fn scan(log: &[u8]) -> Scan {
    let mut scan = Scan::default();
    for (number, block) in log.chunks(BLOCK_BYTES).enumerate() {
        let mut at = 0;
        while let Some(header) = block[at..].first_chunk::<HEADER_BYTES>() {
            let [c0, c1, c2, c3, l0, l1, kind] = *header;
            let offset = number * BLOCK_BYTES + at;
            let end = at + HEADER_BYTES + usize::from(u16::from_le_bytes([l0, l1]));
            let Some(kind_and_data) = block.get(at + HEADER_BYTES - 1..end) else {
                scan.first_damage.get_or_insert(offset);
                break;
            };
            if checksum(kind_and_data) != u32::from_le_bytes([c0, c1, c2, c3]) {
                scan.first_damage.get_or_insert(offset);
            } else if BEGINS_RECORD.contains(&kind) {
                scan.last_record = Some(offset);
            }
            at = end;
        }
    }
    scan
}

fn checksum(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(CHECKSUM_MASK)
}
