//! One block's results, and the lists whose roots are in its header.

use suprabft_application::Change;
use suprabft_chain::{ChangeLeaf, MerkleList, OutcomeRun, ResultHeader};
use suprabft_crypto::sha256_each;

/// What a result header takes in memory, and what each outcome does besides its data.
const HEADER_BYTES: usize = 512;
const OUTCOME_BYTES: usize = 128;
const LARGE_OUTCOME_BYTES: usize = 8 << 10;

pub struct Executed {
    pub header: ResultHeader,
    pub outcomes: MerkleList<OutcomeRun>,
    pub has_large_outcome: bool,
    /// What it takes in memory.
    pub bytes: usize,
}

impl Executed {
    pub fn new(header: ResultHeader, outcomes: MerkleList<OutcomeRun>) -> Self {
        let sizes = outcomes.items().iter().map(|run| run.data.len() + OUTCOME_BYTES);
        let has_large_outcome = sizes.clone().any(|bytes| bytes > LARGE_OUTCOME_BYTES);
        Self { bytes: HEADER_BYTES + sizes.sum::<usize>(), has_large_outcome, header, outcomes }
    }
}

/// `changes` are in the order in which the block made them.
pub fn change_list(changes: &[Change]) -> MerkleList<ChangeLeaf> {
    let values = Vec::from_iter(changes.iter().filter_map(|change| change.value.as_deref()));
    let mut hashes = sha256_each(&[], &values).into_iter();
    let leaves = (0..).zip(changes).map(|(number, change)| ChangeLeaf {
        key: change.key.clone(),
        number,
        revision: change.revision,
        value: change.value.as_ref().and_then(|_| hashes.next()),
        has_expired: change.has_expired,
    });
    ChangeLeaf::list(leaves.collect())
}
