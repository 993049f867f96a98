//! The first byte of each key, followed by what names the record and what it holds.

/// Nothing: the voting state.
pub const VOTING: u8 = b'v';
/// Height: the committed block, with its proof if it has one.
pub const COMMITTED: u8 = b'h';
/// Block digest: the height of that committed block.
pub const HEIGHT_OF: u8 = b'd';
/// Epoch: the height of its last block.
pub const EPOCH_END: u8 = b'e';
/// Epoch: the proof that ends it, if its last block is not here.
pub const EPOCH_PROOF: u8 = b'E';
/// Block digest: an uncommitted block.
pub const PENDING_BLOCK: u8 = b'u';
/// Offender and act: the evidence.
pub const EVIDENCE: u8 = b'x';

/// Batch digest: the header of an uncommitted batch.
pub const PENDING_BATCH: u8 = b'p';
/// Batch digest: the height of the last committed block that has it. Format 1 left this empty.
pub const LISTED_AT: u8 = b'c';
/// Batch digest: where it is in the journal.
pub const LOCATION: u8 = b'l';
/// Segment and batch digest: empty, and present if the batch was written there.
pub const IN_SEGMENT: u8 = b'j';

/// Nothing: the salt of the journal's checksums. Format 1 has no journal.
pub const SALT: u8 = b'S';
/// Nothing: how much of the journal the database holds the changes of.
pub const APPLIED: u8 = b'A';
/// Segment: where it ends, and the height of the chain by then.
pub const SEALED: u8 = b'm';
/// Nothing: the oldest segment that has not been removed.
pub const FIRST_SEGMENT: u8 = b'F';
/// Nothing: the oldest segment that has not been considered for packing.
pub const UNPACKED: u8 = b'P';

/// Nothing: the lowest height that is retained.
pub const PRUNE_HEIGHT: u8 = b'H';
/// Nothing: the prune height below which all has been removed.
pub const SWEPT: u8 = b'W';

/// Batch digest: the summary, and the body, of a batch that format 1 has stored.
pub const OLD_SUMMARY: u8 = b's';
pub const OLD_BODY: u8 = b'b';
/// Nothing: the highest block whose batches may have an empty [`LISTED_AT`].
pub const UNDATED: u8 = b'U';
