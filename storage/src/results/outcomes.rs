//! One block's outcomes, as they are stored.

use bytes::Bytes;
use suprabft_chain::{MerkleList, OutcomeRun};
use suprabft_crypto::struct_codec;

/// The application's answer, or its reason for failing. The default is an empty success.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredOutcome {
    pub failed: bool,
    pub data: Bytes,
}
struct_codec!(StoredOutcome { failed, data });

impl From<Result<Bytes, String>> for StoredOutcome {
    fn from(outcome: Result<Bytes, String>) -> Self {
        match outcome {
            Ok(data) => Self { failed: false, data },
            Err(reason) => Self { failed: true, data: reason.into() },
        }
    }
}

impl From<StoredOutcome> for Result<Bytes, String> {
    fn from(StoredOutcome { failed, data }: StoredOutcome) -> Self {
        if failed { Err(String::from_utf8_lossy(&data).into()) } else { Ok(data) }
    }
}

/// The outcomes of one block that are not empty successes, each with its transaction's index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockResults {
    pub entries: Vec<(u32, StoredOutcome)>,
}
struct_codec!(BlockResults { entries });

impl BlockResults {
    /// In place of an index, for what the application says of the whole block.
    pub const SUMMARY: u32 = u32::MAX;

    pub fn summary(&self) -> Bytes {
        self.get(Self::SUMMARY).data
    }

    /// For a block that delivers so many transactions.
    pub fn list(&self, delivered: u32) -> MerkleList<OutcomeRun> {
        let outcomes = self.entries.iter().filter(|(index, _)| *index != Self::SUMMARY);
        OutcomeRun::list(
            delivered,
            outcomes.map(|(index, it)| (*index, it.failed, it.data.clone())),
        )
    }

    pub fn bytes(&self) -> usize {
        self.entries.iter().map(|(_, outcome)| outcome.data.len()).sum()
    }

    pub fn get(&self, index: u32) -> StoredOutcome {
        match self.entries.binary_search_by_key(&index, |(index, _)| *index) {
            Ok(at) => self.entries[at].1.clone(),
            Err(_) => StoredOutcome::default(),
        }
    }
}
