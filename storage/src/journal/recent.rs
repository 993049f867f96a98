//! The latest frames, kept in memory.
//!
//! A batch is read back soon after it is written, to be indexed and executed. A large frame does not
//! pass through the page cache, so that read would otherwise be from the disk.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::frame::{Cursor, DIRECT_BYTES, PIECE_HEADER_BYTES};

/// A frame goes once so many bytes have been written after it, or with the first write after its
/// time. A small one is in the page cache too.
const KEPT_BYTES: usize = 64 << 20;
const SMALL_KEPT_TIME: Duration = Duration::from_millis(500);
const LARGE_KEPT_TIME: Duration = Duration::from_secs(3);
/// A slice keeps its whole frame in memory, so a piece that is small, or a small part of it, is
/// copied.
const LEAST_SLICE_BYTES: usize = 32 << 10;
const SLICES_PER_FRAME: usize = 16;

struct Written {
    start: Cursor,
    bytes: Bytes,
    until: Instant,
}

#[derive(Default)]
pub struct Recent {
    /// In the order of the journal.
    frames: VecDeque<Written>,
    bytes: usize,
}

impl Recent {
    pub fn add(&mut self, start: Cursor, bytes: Bytes, now: Instant) {
        self.bytes += bytes.len();
        let time = if bytes.len() < DIRECT_BYTES { SMALL_KEPT_TIME } else { LARGE_KEPT_TIME };
        self.frames.push_back(Written { start, bytes, until: now + time });
        self.evict(now);
    }

    pub fn evict(&mut self, now: Instant) {
        while let Some(oldest) =
            self.frames.pop_front_if(|it| self.bytes > KEPT_BYTES || it.until < now)
        {
            self.bytes -= oldest.bytes.len();
        }
    }

    pub fn piece(&self, place: Cursor, length: usize) -> Option<Bytes> {
        let begins_before =
            |it: &Written| (it.start.segment, it.start.offset) < (place.segment, place.offset);
        let frame = &self.frames[self.frames.partition_point(begins_before).checked_sub(1)?];
        if frame.start.segment != place.segment {
            return None;
        }
        let first = (place.offset - frame.start.offset) as usize + PIECE_HEADER_BYTES;
        let piece = frame.bytes.get(first..first + length)?;
        if length >= LEAST_SLICE_BYTES && length * SLICES_PER_FRAME >= frame.bytes.len() {
            return Some(frame.bytes.slice_ref(piece));
        }
        Some(Bytes::copy_from_slice(piece))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::{KEPT_BYTES, LARGE_KEPT_TIME, Recent};
    use crate::journal::Cursor;

    #[test]
    fn a_frame_goes_when_it_is_old_or_has_too_much_after_it() {
        let start = Cursor::start_of;
        let kept = |recent: &Recent| {
            let has =
                |segment: &u64| recent.piece(Cursor { offset: 32, ..start(*segment) }, 1).is_some();
            Vec::from_iter((1..=5).filter(has))
        };
        let (mut recent, now) = (Recent::default(), Instant::now());
        for segment in 1..=3 {
            recent.add(start(segment), vec![0; KEPT_BYTES / 2].into(), now);
        }
        assert_eq!(kept(&recent), [2, 3]);
        recent.evict(now + 2 * LARGE_KEPT_TIME);
        assert!(kept(&recent).is_empty());
    }
}
