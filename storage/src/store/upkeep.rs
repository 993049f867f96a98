//! Looking after the journal's files: removing, packing, measuring and copying them.

use std::{io::ErrorKind, path::Path};

use suprabft_chain::{Archive, BatchDigest, Durability, Height};

use super::{
    chain::Store,
    keys::{FIRST_SEGMENT, IN_SEGMENT, SEALED, UNPACKED},
    pruning::ITEMS_PER_WRITE,
    records::Piece,
    tables::{Sealed, SegmentLimits, Tables},
};
use crate::{
    database::{Database, bytes_in, key},
    error::{Error, Result, classify_io},
    journal::verify,
};

/// Under light load a segment is mostly votes. It is packed if less than this much is payload.
const PACKED_BELOW_PERCENT: u64 = 75;
/// A smaller one was cut short because it will soon be pruned.
const LEAST_PACKED_BYTES: u64 = 16 << 20;
/// Of so many sealed segments, what is in the page cache stays there, for the application and for
/// peers.
const CACHED_SEGMENTS: u64 = 2;
/// The database is flushed after so many segments at the latest, so that a start replays no more.
const REPLAYED_SEGMENTS: u64 = 8;
/// A batch that is still needed so many blocks after its segment was sealed is not just in a backlog.
const BACKLOG_BLOCKS: u64 = 32;
/// One step removes at most this many.
const SEGMENTS_PER_STEP: u64 = 256;

impl Store {
    /// While the result lives, no other thread removes or packs a file.
    pub fn pause_upkeep(&self) -> impl Drop {
        self.upkeep.lock()
    }

    pub fn limit_segments(&self, limits: SegmentLimits) {
        *self.tables.limits.lock() = limits;
    }

    pub fn bytes_on_disk(&self) -> u64 {
        bytes_in(self.database().path()) + bytes_in(&self.tables.segments.folder)
    }

    /// As it was written, or zero if it is not yet sealed.
    pub fn bytes_of_oldest_segment(&self) -> Result<u64> {
        let oldest = self.tables.sealed(self.tables.first_segment()?)?;
        Ok(oldest.map_or(0, |sealed| sealed.end.offset))
    }

    /// Removes some of the segments that only pruned blocks need. Returns whether none is left.
    pub fn remove_segments(&self) -> Result<bool> {
        let _upkeep = self.upkeep.lock();
        let prune_height = self.swept()?;
        let first = self.tables.first_segment()?;
        let mut next = first;
        while next < first + SEGMENTS_PER_STEP && self.clear_segment(next, prune_height)? {
            next += 1;
        }
        if next == first {
            return Ok(true);
        }
        self.tables.write(Durability::Synced, |_| Ok(()))?;
        // A start that cuts a damaged journal must still know why they are gone.
        self.tables.settled()?.flush()?;
        let segments = &self.tables.segments;
        for segment in first..next {
            segments.remove(segment).map_err(|error| self.tables.file_error(segment, error))?;
        }
        segments.sync_folder().map_err(|error| self.tables.file_error(first, error))?;
        self.tables.write(Durability::Synced, |draft| {
            for segment in first..next {
                draft.delete(key(SEALED, &segment));
            }
            draft.put([FIRST_SEGMENT], &next);
            Ok(())
        })?;
        Ok(next < first + SEGMENTS_PER_STEP)
    }

    fn is_sealed_below(&self, segment: u64, prune_height: Height) -> Result<bool> {
        Ok(self.tables.sealed(segment)?.is_some_and(|sealed| sealed.tip < prune_height))
    }

    /// Returns whether nothing in `segment` is needed any more.
    ///
    /// Its last batches committed after it was sealed, and so go a little later. One that is still
    /// needed after that is waiting long, or was listed again. It moves, so that it holds up nothing.
    /// Moving any other would keep its space until the newest segment goes.
    fn clear_segment(&self, segment: u64, prune_height: Height) -> Result<bool> {
        if !self.is_sealed_below(segment, prune_height)? {
            return Ok(false);
        }
        let names =
            self.tables.settled()?.names_in::<(u64, BatchDigest)>(key(IN_SEGMENT, &segment))?;
        let mut needed = Vec::new();
        for names in names.chunks(ITEMS_PER_WRITE) {
            self.tables.write(Durability::Buffered, |draft| {
                for name @ (_, digest) in names {
                    let is_here =
                        self.location(digest)?.is_some_and(|it| it.start.segment == segment);
                    if is_here && !self.sweep_batch(digest, prune_height, draft)? {
                        needed.push(*digest);
                    } else {
                        draft.delete(key(IN_SEGMENT, name));
                    }
                }
                Ok(())
            })?;
        }
        if !needed.is_empty()
            && !self.is_sealed_below(segment + 1, prune_height.minus(BACKLOG_BLOCKS))?
        {
            return Ok(false);
        }
        for digest in &needed {
            self.tables.write(Durability::Buffered, |draft| {
                if let Some(summary) = self.piece(digest, Piece::Summary)?
                    && let Some(body) = self.piece(digest, Piece::Body)?
                {
                    draft.put_pieces(digest, summary, body);
                }
                draft.delete(key(IN_SEGMENT, &(segment, *digest)));
                Ok(())
            })?;
        }
        Ok(true)
    }

    /// Packs the next sealed segment if that pays. Returns whether none is left.
    pub fn pack_segment(&self) -> Result<bool> {
        let _upkeep = self.upkeep.lock();
        let unpacked: u64 = self.tables.get(&[UNPACKED])?.unwrap_or(0);
        let segment = unpacked.max(self.tables.first_segment()?);
        let Some(Sealed { end, tip }) = self.tables.sealed(segment)? else { return Ok(true) };
        let is_mostly_payload = 100 * end.payload >= PACKED_BELOW_PERCENT * end.offset;
        if end.offset >= LEAST_PACKED_BYTES && !is_mostly_payload && tip >= self.earliest() {
            self.tables.flush_past(segment)?;
            match self.tables.segments.pack(end) {
                // Packing only saves room. Damage counts when a batch is read.
                Err(error) if is_no_reason_to_stop(error.kind()) => {}
                packed => packed.map_err(|error| self.tables.file_error(segment, error))?,
            }
        }
        if segment.is_multiple_of(REPLAYED_SEGMENTS) {
            self.tables.flush_past(segment)?;
        }
        self.tables.segments.evict(segment.saturating_sub(CACHED_SEGMENTS));
        self.tables.write(Durability::Buffered, |draft| {
            draft.put([UNPACKED], &(segment + 1));
            Ok(())
        })?;
        Ok(false)
    }

    /// Checks every frame of the journal.
    pub(crate) fn verify_journal(&self) -> Result<()> {
        let applied = self.tables.applied()?;
        for segment in self.tables.first_segment()?..=applied.segment {
            let sealed = self.tables.sealed(segment)?;
            // It may be on its way out.
            if sealed.is_some_and(|sealed| sealed.tip < self.earliest()) {
                continue;
            }
            let end = sealed.map_or(applied, |sealed| sealed.end);
            verify(&self.tables.segments, end).map_err(|it| self.tables.file_error(segment, it))?;
        }
        Ok(())
    }

    /// A consistent copy at `path`, made of hard links where it can be.
    pub fn checkpoint(&self, path: &Path) -> Result<()> {
        let _upkeep = self.upkeep.lock();
        // A removal that was interrupted has left a gap.
        while !self.remove_segments()? {}
        self.tables.settled()?.checkpoint(path)?;
        let copy = Tables::read_only(Database::open_read_only(path)?)?;
        let copied = self.tables.segments.copy(copy.first_segment()?, copy.applied()?, path);
        copied.map_err(|error| match classify_io(path, &copy.segments.folder, error) {
            Error::Damaged { detail, .. } => self.database().damaged(detail),
            other => other,
        })
    }
}

fn is_no_reason_to_stop(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::InvalidData)
}
