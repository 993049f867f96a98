//! Appending frames to the newest segment, and beginning the next.

use std::{
    fs::File,
    io::{self, ErrorKind, IoSlice, Write},
    time::{Duration, Instant},
};

use super::{
    frame::{Cursor, Frame},
    segments::Segments,
};

/// After an error it must not be used again, since what the file then holds is unknown.
pub struct Appender {
    segments: Segments,
    file: File,
    end: Cursor,
    synced: u64,
    begun: Instant,
}

impl Appender {
    /// Goes on at `end`, drops whatever follows that, and syncs the rest.
    pub fn open(segments: Segments, end: Cursor) -> io::Result<Self> {
        let file = File::options().append(true).open(segments.path(end.segment))?;
        if file.metadata()?.len() > end.offset {
            file.set_len(end.offset)?;
        }
        file.sync_data()?;
        Ok(Self { segments, file, end, synced: end.offset, begun: Instant::now() })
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

    /// `frame` must begin at [`Self::end`].
    pub fn append(&mut self, frame: &Frame) -> io::Result<()> {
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
        self.file.sync_data()?;
        self.synced = self.end.offset;
        Ok(())
    }

    /// The newest segment must be synced, so that only the last can ever be torn.
    pub fn begin_segment(&mut self) -> io::Result<()> {
        let next = Cursor::start_of(self.end.segment + 1);
        let path = self.segments.path(next.segment);
        self.file = File::options().append(true).create_new(true).open(path)?;
        self.segments.sync_folder()?;
        self.end = next;
        self.synced = 0;
        self.begun = Instant::now();
        Ok(())
    }
}
