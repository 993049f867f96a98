//! Appending frames to the newest segment, and beginning the next.
//!
//! A sync that lengthens a file must write its inode too, which doubles the cost of a small one. So
//! while writes are small, the file is kept longer than its frames, with zeros.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, IoSlice, Seek, SeekFrom, Write},
    os::unix::fs::{FileExt, MetadataExt},
    time::{Duration, Instant},
};

use super::{
    frame::{Cursor, Frame},
    segments::Segments,
};

/// Zeros are added after so many syncs in a row of less than so many bytes. Under a heavier load they
/// would only double what is written.
const SMALL_SYNCS: u32 = 64;
const SMALL_BYTES: u64 = 16 << 10;
const ZEROED_BYTES: u64 = 256 << 10;
/// Zeros are written in such parts, or the kernel would keep them in larger pages, and each later
/// write would dirty one of those.
const PAGE_BYTES: u64 = 4096;

/// After an error it must not be used again, since what the file then holds is unknown.
pub struct Appender {
    segments: Segments,
    file: File,
    end: Cursor,
    synced: u64,
    small_syncs: u32,
    /// The file may have zeros up to here.
    zeroed: u64,
    begun: Instant,
}

impl Appender {
    /// Goes on at `end`, drops whatever follows that, and syncs the rest.
    pub fn open(segments: Segments, end: Cursor) -> io::Result<Self> {
        let file = File::options().write(true).open(segments.path(end.segment))?;
        if file.metadata()?.len() > end.offset {
            file.set_len(end.offset)?;
        }
        file.sync_data()?;
        let begun = Instant::now();
        Ok(Self { segments, file, end, synced: end.offset, small_syncs: 0, zeroed: 0, begun })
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

    /// `frame` must begin at [`Self::end`].
    pub fn append(&mut self, frame: &Frame) -> io::Result<()> {
        // A write would hide that, and leave a hole.
        if self.file.seek(SeekFrom::End(0))? < self.end.offset {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it was cut short"));
        }
        self.file.seek(SeekFrom::Start(self.end.offset))?;
        let (parts, end) = frame.lay_out(self.synced, self.segments.salt);
        let mut slices = Vec::from_iter(parts.iter().map(|part| IoSlice::new(part)));
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.file.write_vectored(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.end = end;
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        let is_small = self.end.offset - self.synced < SMALL_BYTES;
        self.small_syncs = if is_small { self.small_syncs.saturating_add(1) } else { 0 };
        if self.small_syncs >= SMALL_SYNCS && self.zeroed <= self.end.offset {
            // They only save time, so a full disk is left for a frame to find.
            _ = self.add_zeros();
        }
        self.file.sync_data()?;
        self.synced = self.end.offset;
        Ok(())
    }

    fn add_zeros(&mut self) -> io::Result<()> {
        let first = self.end.offset.next_multiple_of(PAGE_BYTES);
        self.zeroed = first + ZEROED_BYTES;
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
        self.file = File::options().write(true).create_new(true).open(path)?;
        self.segments.sync_folder()?;
        self.end = next;
        self.synced = 0;
        self.zeroed = 0;
        self.begun = Instant::now();
        Ok(())
    }
}
