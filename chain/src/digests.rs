//! The digests that name things, each a type of its own.

use suprabft_crypto::{Hash, hex_type, merkle, sha256, sha256_each, tagged};

hex_type!(
    /// Names a transaction: the SHA-256 of its bytes.
    TxId,
    32
);
hex_type!(
    /// Names a batch: the SHA-256 of its header.
    BatchDigest,
    32
);

hex_type!(
    /// Names a block: the SHA-256 of its header.
    BlockDigest,
    32
);
hex_type!(
    /// Commits to a block's list of batches.
    PayloadDigest,
    32
);

hex_type!(
    /// Names a chain. Every signature covers it.
    GenesisDigest,
    32
);
hex_type!(
    /// Names an [`EpochChange`].
    ChangeDigest,
    32
);

impl TxId {
    /// The id of the transaction `data`.
    pub fn of(data: &[u8]) -> Self {
        Self(sha256(data))
    }

    /// As [`Self::of`] for each, and quicker.
    pub fn of_each<'a>(transactions: impl IntoIterator<Item = &'a [u8]>) -> Vec<Self> {
        sha256_each(&[], &Vec::from_iter(transactions)).into_iter().map(Self).collect()
    }
}

impl PayloadDigest {
    pub fn of(batches: &[BatchDigest]) -> Self {
        Self::from_root(batches.len() as u32, merkle::root(batches.iter().map(|batch| batch.0)))
    }

    pub fn from_root(count: u32, root: Hash) -> Self {
        Self(sha256(&tagged("payload", &(count, root))))
    }
}
