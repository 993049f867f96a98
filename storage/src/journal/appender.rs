//! Appending frames to the newest segment, and beginning the next.
//!
//! A sync that lengthens a file must write its inode too, which doubles the cost of a small one. So
//! while the load is light, the file is kept longer than its frames, with zeros.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustix::fs::OFlags;

use super::{
    frame::{Cursor, DIRECT_BYTES, Frame, PAGE_BYTES},
    segments::Segments,
};

/// Zeros are added after so many light syncs in a row in one segment. Under a heavier load they would
/// only double what is written.
const LIGHT_SYNCS: u32 = 32;
/// A light sync is this small, or follows the last at this low a rate.
const LIGHT_BYTES: u64 = 16 << 10;
const LIGHT_BYTES_PER_SECOND: f64 = 1e6;
/// The zeros are enough for so many more syncs like the last.
const ZEROED_SYNCS: u64 = 32;
const LEAST_ZEROED_BYTES: u64 = 256 << 10;

/// After an error it must not be used again, since what the file then holds is unknown.
pub struct Appender {
    segments: Segments,
    file: File,
    /// The same file, if its file system can write past the page cache.
    direct: Option<File>,
    end: Cursor,
    synced: u64,
    synced_at: Instant,
    light_syncs: u32,
    /// The file may have zeros up to here.
    zeroed: u64,
    begun: Instant,
}

impl Appender {
    /// Goes on at `end`, drops whatever follows that, and syncs the rest.
    pub fn open(segments: Segments, end: Cursor) -> io::Result<Self> {
        let path = segments.path(end.segment);
        let file = File::options().write(true).open(&path)?;
        if file.metadata()?.len() > end.offset {
            file.set_len(end.offset)?;
        }
        file.sync_data()?;
        Ok(Self {
            segments,
            file,
            direct: open_direct(&path),
            end,
            synced: end.offset,
            synced_at: Instant::now(),
            light_syncs: 0,
            zeroed: 0,
            begun: Instant::now(),
        })
    }

    pub fn end(&self) -> Cursor {
        self.end
    }

    /// Of the newest segment, or since the start.
    pub fn age(&self) -> Duration {
        self.begun.elapsed()
    }

    pub fn is_synced(&self) -> bool {
        self.synced == self.end.offset
    }

    /// Whether a start would find the file that has been written to.
    pub fn is_in_place(&self) -> io::Result<bool> {
        let there = fs::metadata(self.segments.path(self.end.segment))?;
        Ok(there.ino() == self.file.metadata()?.ino() && there.len() >= self.end.offset)
    }

    /// `frame` must begin at [`Self::end`]. Returns what was written.
    pub fn append(&mut self, frame: &Frame) -> io::Result<Bytes> {
        // A write would hide that, and leave a hole.
        if self.file.seek(SeekFrom::End(0))? < self.end.offset {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it was cut short"));
        }
        let (bytes, end) = frame.lay_out(self.synced, self.segments.salt);
        if !self.write_direct(&bytes)? {
            self.file.write_all_at(&bytes, self.end.offset)?;
        }
        self.end = end;
        Ok(bytes)
    }

    /// Returns whether it has written the frame. Only whole pages beyond the file's end go past the
    /// page cache, so that the cache cannot hold an older copy of them.
    fn write_direct(&mut self, frame: &[u8]) -> io::Result<bool> {
        let start = self.end.offset;
        let Some(direct) = &self.direct else { return Ok(false) };
        if frame.len() < DIRECT_BYTES || start < self.zeroed {
            return Ok(false);
        }
        let first_page = start.next_multiple_of(PAGE_BYTES);
        let (head, rest) = frame.split_at((first_page - start) as usize);
        let (pages, tail) = rest.split_at(rest.len() - rest.len() % PAGE_BYTES as usize);
        self.file.write_all_at(head, start)?;
        match direct.write_all_at(pages, first_page) {
            // The file system wants another alignment.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                self.direct = None;
                return Ok(false);
            }
            written => written?,
        }
        self.file.write_all_at(tail, first_page + pages.len() as u64)?;
        Ok(true)
    }

    pub fn sync(&mut self) -> io::Result<()> {
        let bytes = self.end.offset - self.synced;
        let is_slow =
            (bytes as f64) < LIGHT_BYTES_PER_SECOND * self.synced_at.elapsed().as_secs_f64();
        let is_light = bytes < LIGHT_BYTES || (is_slow && bytes < DIRECT_BYTES as u64);
        self.light_syncs = if is_light { self.light_syncs.saturating_add(1) } else { 0 };
        if self.light_syncs >= LIGHT_SYNCS && self.zeroed <= self.end.offset {
            // They only save time, so a full disk is left for a frame to find.
            _ = self.add_zeros((bytes * ZEROED_SYNCS).max(LEAST_ZEROED_BYTES));
        }
        self.file.sync_data()?;
        self.synced = self.end.offset;
        self.synced_at = Instant::now();
        Ok(())
    }

    /// A page at a time, or the kernel would keep them in larger pages, and each later write would
    /// dirty one of those.
    fn add_zeros(&mut self, bytes: u64) -> io::Result<()> {
        let first = self.end.offset.next_multiple_of(PAGE_BYTES);
        self.zeroed = first + bytes.next_multiple_of(PAGE_BYTES);
        for offset in (first..self.zeroed).step_by(PAGE_BYTES as usize) {
            self.file.write_all_at(&[0; PAGE_BYTES as usize], offset)?;
        }
        Ok(())
    }

    /// The newest segment must be synced, so that only the last can ever be torn or end in zeros.
    pub fn begin_segment(&mut self) -> io::Result<()> {
        if self.zeroed > self.end.offset {
            self.file.set_len(self.end.offset)?;
            self.file.sync_data()?;
        }
        let next = Cursor::start_of(self.end.segment + 1);
        let path = self.segments.path(next.segment);
        self.file = File::options().write(true).create_new(true).open(&path)?;
        self.direct = open_direct(&path);
        self.segments.sync_folder()?;
        self.end = next;
        self.synced = 0;
        self.light_syncs = 0;
        self.zeroed = 0;
        self.begun = Instant::now();
        Ok(())
    }
}

fn open_direct(path: &Path) -> Option<File> {
    File::options().write(true).custom_flags(OFlags::DIRECT.bits() as i32).open(path).ok()
}
