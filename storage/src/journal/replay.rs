//! Reading the frames that the database had not flushed, and telling a torn write from damage.
//!
//! When a sync fails, Linux marks the pages as clean and keeps them in the cache. A restart then reads
//! frames that the disk does not have, and a new sync succeeds without writing them. So the frames
//! that no later frame shows to be synced are written again.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::PathBuf,
};

use bytes::Bytes;
use crc32c::crc32c;
use suprabft_crypto::codec::Codec;

use super::{
    frame::{Cursor, HEADER_BYTES, Header, KeyChanges, take_piece},
    segments::{Segments, unsound},
};
use crate::wal::cut_files;

const REWRITE_BYTES: u64 = 1 << 20;

pub struct Replay {
    /// The sum of all sound frames, and where they end.
    pub changes: KeyChanges,
    pub end: Cursor,
    /// The segment in which a write follows that was not finished, as far as the journal can tell.
    pub torn: Option<PathBuf>,
}

/// A frame that had been synced is not what was written.
#[derive(Debug)]
pub struct JournalDamage {
    /// The damaged segment, and then each later one.
    pub segments: Vec<PathBuf>,
    offset: u64,
}

impl JournalDamage {
    /// Leaves the journal as it was just before the damaged frame was written.
    pub fn cut(&self) -> io::Result<()> {
        cut_files(&self.segments, self.offset)
    }
}

pub fn replay(segments: &Segments, from: Cursor) -> io::Result<Result<Replay, JournalDamage>> {
    if !segments.reaches(from)? {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "a segment was cut short"));
    }
    let mut newest = from.segment;
    while segments.path(newest + 1).try_exists()? {
        newest += 1;
    }
    let mut replay = Replay { changes: KeyChanges::new(), end: from, torn: None };
    let mut unsynced = from;
    for segment in from.segment..=newest {
        let reader = Reader::open(segments, segment)?;
        if reader.length == 0 {
            continue;
        }
        let mut at = if segment == from.segment { from } else { Cursor::start_of(segment) };
        // The older ones were synced, and their payload is checked when it is read.
        while let Some((header, changes)) = reader.frame(at, segment == newest)? {
            if header.synced == at.offset {
                unsynced = at;
            }
            replay.changes.extend(changes);
            at = header.end(at);
            replay.end = at;
        }
        if at.offset == reader.length {
            continue;
        }
        if segment < newest || reader.was_synced(at)? {
            let segments = (segment..=newest).map(|segment| segments.path(segment)).collect();
            return Ok(Err(JournalDamage { segments, offset: at.offset }));
        }
        if reader.read(at.offset, reader.length)?.iter().any(|byte| *byte != 0) {
            replay.torn = Some(segments.path(segment));
        }
    }
    // A segment is on record only from its first frame on.
    for unused in (replay.end.segment + 1..=newest).rev() {
        fs::remove_file(segments.path(unused))?;
        segments.sync_folder()?;
    }
    // A segment that has a successor was synced before that was begun.
    if replay.end.segment == newest && unsynced.offset < replay.end.offset {
        rewrite(segments, unsynced, replay.end)?;
    }
    Ok(Ok(replay))
}

/// Writes the frames between two places of one segment again, as they are, and syncs them.
fn rewrite(segments: &Segments, start: Cursor, end: Cursor) -> io::Result<()> {
    let reader = Reader::open(segments, end.segment)?;
    let file = File::options().write(true).open(segments.path(end.segment))?;
    for offset in (start.offset..end.offset).step_by(REWRITE_BYTES as usize) {
        file.write_all_at(&reader.read(offset, REWRITE_BYTES.min(end.offset - offset))?, offset)?;
    }
    file.sync_data()?;
    // The cache may have dropped a page since the replay read it. The next start then finds a torn
    // end.
    reader.check(start, end).map_err(|error| io::Error::other(error.to_string()))
}

/// Reads all of a segment up to its `end`. One that is packed has nothing but batches, which are
/// checked as such.
pub fn verify(segments: &Segments, end: Cursor) -> io::Result<()> {
    if !segments.reaches(end)? {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "it was cut short"));
    }
    if segments.packed_path(end.segment).exists() {
        return Ok(());
    }
    Reader::open(segments, end.segment)?.check(Cursor::start_of(end.segment), end)
}

struct Reader {
    file: File,
    length: u64,
    salt: u32,
}

impl Reader {
    fn open(segments: &Segments, segment: u64) -> io::Result<Self> {
        let file = File::open(segments.path(segment))?;
        Ok(Self { length: file.metadata()?.len(), file, salt: segments.salt })
    }

    /// As much of it as the file has.
    fn read(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        let mut bytes = vec![0; length.min(self.length.saturating_sub(offset)) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes.into())
    }

    /// Fails unless all frames between the two places are sound.
    fn check(&self, start: Cursor, end: Cursor) -> io::Result<()> {
        let mut at = start;
        while at.offset < end.offset {
            let (header, _) = self.frame(at, true)?.ok_or_else(|| unsound(at.offset))?;
            at = header.end(at);
        }
        Ok(())
    }

    /// The header and the changes of the frame at `start`, if it is sound.
    fn frame(
        &self,
        start: Cursor,
        checks_payload: bool,
    ) -> io::Result<Option<(Header, KeyChanges)>> {
        let bytes = self.read(start.offset, HEADER_BYTES as u64)?;
        let Some(header) = Header::parse(&bytes, start.segment, start.offset, self.salt) else {
            return Ok(None);
        };
        let changes = self.read(header.changes_offset(), header.changes_bytes.into())?;
        if crc32c(&changes) != header.changes_checksum {
            return Ok(None);
        }
        if checks_payload {
            let mut payload = self.read(header.payload_offset(), header.payload_bytes.into())?;
            while !payload.is_empty() {
                if take_piece(&mut payload).is_none() {
                    return Ok(None);
                }
            }
        }
        let changes = Vec::decode(changes).ok();
        Ok(changes.map(|changes| (header, KeyChanges::from_iter(changes))))
    }

    /// Whether a later frame says so of the one at `place`. That a later one is there at all shows
    /// nothing, since a power cut may keep any of the writes since the last sync.
    fn was_synced(&self, place: Cursor) -> io::Result<bool> {
        let rest = self.read(place.offset, self.length)?;
        let mut headers = (0..rest.len()).filter_map(|skipped| {
            let offset = place.offset + skipped as u64;
            Header::parse(&rest[skipped..], place.segment, offset, self.salt)
        });
        Ok(headers.any(|header| header.synced > place.offset))
    }
}
