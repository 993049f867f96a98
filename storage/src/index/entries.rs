//! The records of the index, and which of them a merge leaves out.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use rocksdb::{CompactionDecision, Options};
use suprabft_chain::{Height, Position, Remembered, ReplayRule, Timestamp, TxId, UNDATED};
use suprabft_crypto::codec::{Codec, DecodeError};

use crate::database::{Database, bytes_in};

/// Height: which of that block's transactions it skipped, if any.
pub const SKIPPED: u8 = b'r';
/// Id: an [`Entry`].
pub const ID: u8 = b't';
/// Nothing: the replay rule of the last block. Format 1 lacks it.
pub const RULE: u8 = b'y';
/// Nothing: the height that the records reach.
pub const REACHED: u8 = b'z';

const POSITION_BYTES: usize = 12;

pub fn id_key(id: &TxId) -> [u8; 33] {
    let mut key = [ID; 33];
    key[1..].copy_from_slice(&id.0);
    key
}

/// A position, and then its date unless it has none.
pub struct Entry(pub Remembered);

impl Codec for Entry {
    fn put(&self, out: &mut Vec<u8>) {
        let Remembered { position, date } = self.0;
        position.put(out);
        if date != UNDATED {
            date.put(out);
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let position = Position::take(input)?;
        let date = if input.is_empty() { UNDATED } else { Timestamp::take(input)? };
        Ok(Self(Remembered { position, date }))
    }
}

/// What no restart can need again.
#[derive(Clone, Copy, Default)]
pub struct Obsolete {
    /// That of the last block on disk.
    pub rule: ReplayRule,
    pub prune_height: Height,
}

impl Obsolete {
    pub fn leave_out_of_merges(obsolete: Arc<RwLock<Self>>, options: &mut Options) {
        options.set_compaction_filter("obsolete", move |_level, key: &[u8], value: &[u8]| {
            if obsolete.read().covers(key, value) {
                CompactionDecision::Remove
            } else {
                CompactionDecision::Keep
            }
        });
    }

    fn covers(&self, key: &[u8], value: &[u8]) -> bool {
        let number_at = |bytes: &[u8], offset: usize| {
            bytes.get(offset..)?.first_chunk().copied().map(u64::from_be_bytes)
        };
        match key.first() {
            Some(&ID) => {
                !self.rule.remembers(number_at(value, POSITION_BYTES).map_or(UNDATED, Timestamp))
            }
            Some(&SKIPPED) => number_at(key, 1).is_some_and(|height| height < self.prune_height.0),
            _ => false,
        }
    }
}

/// At least as many as the index has on disk. RocksDB's own estimate can be far too low.
pub fn estimate_ids(database: &Database) -> usize {
    const LEAST_BYTES_PER_ID: usize = 48;
    bytes_in(database.path()) as usize / LEAST_BYTES_PER_ID
}
