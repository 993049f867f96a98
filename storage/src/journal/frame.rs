//! The encoding of one write: a header, the pieces of its payload, and its changes.

use std::collections::BTreeMap;

use bytes::Bytes;
use crc32c::crc32c;
use suprabft_crypto::{codec::Codec, struct_codec};

pub const HEADER_BYTES: usize = 32;
/// A piece begins with its length and its checksum.
pub const PIECE_HEADER_BYTES: usize = 8;

/// What a write past the page cache must be aligned to, in memory and in the file.
pub const PAGE_BYTES: u64 = 4096;
/// A frame of this size is written past the page cache. Filling that costs five times the write.
pub const DIRECT_BYTES: usize = 128 << 10;

/// The new value of each key, or `None` if it is deleted.
pub type KeyChanges = BTreeMap<Bytes, Option<Bytes>>;

/// A place in the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub segment: u64,
    pub offset: u64,
    /// How much payload the segment has before it. That is the offset once it is packed.
    pub payload: u64,
}
struct_codec!(Cursor { segment, offset, payload });

impl Cursor {
    pub fn start_of(segment: u64) -> Self {
        Self { segment, offset: 0, payload: 0 }
    }

    /// Where the next piece begins, if one of this `length` begins here.
    pub fn after_piece(self, length: usize) -> Self {
        let bytes = (PIECE_HEADER_BYTES + length) as u64;
        Self { offset: self.offset + bytes, payload: self.payload + bytes, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Header {
    pub offset: u64,
    /// How much of the segment had been synced when this frame was written.
    pub synced: u64,
    pub payload_bytes: u32,
    pub changes_bytes: u32,
    pub changes_checksum: u32,
}
struct_codec!(Header { offset, synced, payload_bytes, changes_bytes, changes_checksum });

impl Header {
    /// The checksum covers a secret `salt`, so that no transaction can pass for a frame.
    fn checksum(&self, segment: u64, salt: u32) -> u32 {
        crc32c(&((salt, segment), *self).encode())
    }

    /// `None` unless `bytes` begin with the header that was written at this place.
    pub fn parse(bytes: &[u8], segment: u64, offset: u64, salt: u32) -> Option<Self> {
        let bytes = bytes.get(..HEADER_BYTES)?;
        if !bytes.starts_with(&offset.to_be_bytes()) {
            return None;
        }
        let (header, checksum) = <(Self, u32)>::decode(bytes.to_vec()).ok()?;
        (checksum == header.checksum(segment, salt)).then_some(header)
    }

    pub fn payload_offset(&self) -> u64 {
        self.offset + HEADER_BYTES as u64
    }

    pub fn changes_offset(&self) -> u64 {
        self.payload_offset() + u64::from(self.payload_bytes)
    }

    /// Where the next frame begins, if this one does at `start`.
    pub fn end(&self, start: Cursor) -> Cursor {
        Cursor {
            offset: self.changes_offset() + u64::from(self.changes_bytes),
            payload: start.payload + u64::from(self.payload_bytes),
            ..start
        }
    }
}

/// Takes one piece off the front of `bytes`. `None` if it is not what was written.
pub fn take_piece(bytes: &mut Bytes) -> Option<Bytes> {
    let (length, checksum) = <(u32, u32)>::take(bytes).ok()?;
    if length as usize > bytes.len() {
        return None;
    }
    let piece = bytes.split_to(length as usize);
    (piece_checksum(&piece) == checksum).then_some(piece)
}

/// Inverted, so that the zeros which a power cut may leave are no row of empty pieces.
fn piece_checksum(piece: &[u8]) -> u32 {
    !crc32c(piece)
}

/// A write that is being put together.
pub struct Frame {
    start: Cursor,
    next_piece: Cursor,
    payload: Vec<Bytes>,
    pub changes: KeyChanges,
}

impl Frame {
    pub fn at(start: Cursor) -> Self {
        let next_piece = Cursor { offset: start.offset + HEADER_BYTES as u64, ..start };
        Self { start, next_piece, payload: Vec::new(), changes: KeyChanges::new() }
    }

    /// Returns where the piece will be.
    pub fn add_piece(&mut self, piece: Bytes) -> Cursor {
        let place = self.next_piece;
        self.next_piece = place.after_piece(piece.len());
        self.payload.push(piece);
        place
    }

    pub fn has_payload(&self) -> bool {
        !self.payload.is_empty()
    }

    /// Its bytes, and where they end. A large one lies in the pages of memory as it will in the
    /// file's.
    pub(super) fn lay_out(&self, synced: u64, salt: u32) -> (Bytes, Cursor) {
        let changes = Vec::from_iter(self.changes.clone()).encode();
        let header = Header {
            offset: self.start.offset,
            synced,
            payload_bytes: (self.next_piece.payload - self.start.payload) as u32,
            changes_bytes: changes.len() as u32,
            changes_checksum: crc32c(&changes),
        };
        let end = header.end(self.start);
        let length = (end.offset - self.start.offset) as usize;
        let alignment = if length < DIRECT_BYTES { 1 } else { PAGE_BYTES as usize };
        let mut bytes = Vec::<u8>::with_capacity(length + alignment - 1);
        let padding = (self.start.offset as usize).wrapping_sub(bytes.as_ptr().addr()) % alignment;
        bytes.resize(padding, 0);
        (header, header.checksum(self.start.segment, salt)).put(&mut bytes);
        for piece in &self.payload {
            (piece.len() as u32, piece_checksum(piece)).put(&mut bytes);
            bytes.extend_from_slice(piece);
        }
        bytes.extend_from_slice(&changes);
        (Bytes::from(bytes).slice(padding..), end)
    }
}
