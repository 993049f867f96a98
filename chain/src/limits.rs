//! Sizes that hold on every chain, whatever its parameters.

pub const MAX_TRANSACTION_BYTES: usize = 1 << 20;
pub const MAX_BATCH_BYTES: usize = 2 << 20;
/// Keeps a batch of tiny transactions, with an id for each, within one client message.
pub const MAX_BATCH_TRANSACTIONS: usize = 16_384;

pub const MAX_BLOCK_BATCHES: usize = 1024;

/// The most committed blocks that one message to a peer carries.
pub const MAX_SEGMENT_BLOCKS: usize = 256;
