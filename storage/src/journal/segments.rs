//! The journal's files: reading from them, packing them, copying them and removing them.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, ErrorKind, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rustix::fs::{Advice, fadvise};

use super::frame::{Cursor, HEADER_BYTES, Header, PIECE_HEADER_BYTES, take_piece};

/// Inside the chain's database, so that it is on the same disk.
pub const FOLDER: &str = "journal";
const PACKING: &str = "packing.tmp";

#[derive(Clone)]
pub struct Segments {
    pub folder: PathBuf,
    pub(super) salt: u32,
}

impl Segments {
    pub fn of(database: &Path, salt: u32) -> Self {
        Self { folder: database.join(FOLDER), salt }
    }

    /// Makes an empty journal, in place of any that was never used.
    pub fn create(&self, first: u64) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        for entry in fs::read_dir(&self.folder)? {
            if entry?.metadata()?.len() > 0 {
                return Err(io::Error::new(ErrorKind::InvalidData, "its database is missing"));
            }
        }
        File::create(self.path(first))?;
        self.sync_folder()?;
        File::open(self.folder.join(".."))?.sync_all()
    }

    pub fn path(&self, segment: u64) -> PathBuf {
        self.folder.join(format!("{segment:09}.frames"))
    }

    /// A packed segment has only its payload.
    pub fn packed_path(&self, segment: u64) -> PathBuf {
        self.path(segment).with_extension("packed")
    }

    pub fn sync_folder(&self) -> io::Result<()> {
        File::open(&self.folder)?.sync_all()
    }

    /// The packed file is there before the other goes, so looking in this order cannot miss.
    fn open(&self, place: Cursor) -> io::Result<(File, u64)> {
        match File::open(self.path(place.segment)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Ok((File::open(self.packed_path(place.segment))?, place.payload))
            }
            opened => Ok((opened?, place.offset)),
        }
    }

    /// Whether the segment is there up to its `end`, packed or not. Its length does not show that,
    /// since an older copy may have zeros in place of its last frames.
    pub fn reaches(&self, end: Cursor) -> io::Result<bool> {
        let (file, offset) = self.open(end)?;
        if file.metadata()?.len() < offset {
            return Ok(false);
        }
        let is_packed = offset < end.offset;
        if is_packed || offset == 0 {
            return Ok(true);
        }
        // No frame is shorter than this, and few end in so many zeros.
        let mut bytes = [0; HEADER_BYTES];
        file.read_exact_at(&mut bytes, offset - HEADER_BYTES as u64)?;
        if bytes != [0; HEADER_BYTES] {
            return Ok(true);
        }
        let mut at = Cursor::start_of(end.segment);
        while at.offset < end.offset {
            file.read_exact_at(&mut bytes, at.offset)?;
            match Header::parse(&bytes, at.segment, at.offset, self.salt) {
                Some(header) => at = header.end(at),
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    pub fn read_piece(&self, place: Cursor, length: usize) -> io::Result<Bytes> {
        let (file, offset) = self.open(place)?;
        let mut bytes = vec![0; PIECE_HEADER_BYTES + length];
        file.read_exact_at(&mut bytes, offset)?;
        take_piece(&mut bytes.into()).ok_or_else(|| unsound(offset))
    }

    /// Rewrites the segment that has this `end` without its headers and changes. The database must
    /// have flushed those.
    pub fn pack(&self, end: Cursor) -> io::Result<()> {
        let path = self.path(end.segment);
        if !self.packed_path(end.segment).exists() {
            let draft = self.folder.join(PACKING);
            self.copy_payload(end, &draft).inspect_err(|_| _ = fs::remove_file(&draft))?;
            fs::rename(&draft, self.packed_path(end.segment))?;
        }
        self.sync_folder()?;
        remove_if_there(&path)
    }

    fn copy_payload(&self, end: Cursor, to: &Path) -> io::Result<()> {
        let mut frames = BufReader::new(File::open(self.path(end.segment))?);
        let mut packed = BufWriter::new(File::create(to)?);
        let mut at = Cursor::start_of(end.segment);
        while at.offset < end.offset {
            let mut bytes = [0; HEADER_BYTES];
            frames.read_exact(&mut bytes)?;
            let header = Header::parse(&bytes, at.segment, at.offset, self.salt);
            let header = header.ok_or_else(|| unsound(at.offset))?;
            io::copy(&mut frames.by_ref().take(header.payload_bytes.into()), &mut packed)?;
            frames.seek_relative(header.changes_bytes.into())?;
            at = header.end(at);
        }
        packed.into_inner()?.sync_all()
    }

    /// Data that is seldom read again would push all else out of the page cache.
    pub fn evict(&self, segment: u64) {
        if let Ok(file) = File::open(self.path(segment)) {
            _ = fadvise(&file, 0, None, Advice::DontNeed);
        }
    }

    pub fn remove(&self, segment: u64) -> io::Result<()> {
        remove_if_there(&self.path(segment))?;
        remove_if_there(&self.packed_path(segment))
    }

    /// Copies the journal from the segment `first` up to `end`. Whole segments never change, and so
    /// are linked where they can be.
    pub fn copy(&self, first: u64, end: Cursor, database: &Path) -> io::Result<()> {
        let copy = Self::of(database, self.salt);
        copy.create(end.segment)?;
        for segment in first..end.segment {
            let (from, to) = if self.packed_path(segment).exists() {
                (self.packed_path(segment), copy.packed_path(segment))
            } else {
                (self.path(segment), copy.path(segment))
            };
            if fs::hard_link(&from, &to).is_err() {
                fs::copy(&from, &to)?;
                File::open(&to)?.sync_all()?;
            }
        }
        let mut last = File::create(copy.path(end.segment))?;
        io::copy(&mut File::open(self.path(end.segment))?.take(end.offset), &mut last)?;
        last.sync_all()?;
        copy.sync_folder()
    }
}

pub(super) fn unsound(offset: u64) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("a checksum fails at byte {offset}"))
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
