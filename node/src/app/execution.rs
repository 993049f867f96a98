//! Executing one block, and working out its result header.

use bytes::Bytes;
use suprabft_application::{Application, Block, Fault, Outcome};
use suprabft_chain::{MAX_STATE_ROOT_BYTES, Peaks, ResultHeader};
use suprabft_crypto::sha256;
use suprabft_storage::{BlockResults, DeliveredBlock, StoredHeader, StoredOutcome};

use super::outcome_limit::bounded;
use crate::results::{Executed, change_list};

/// What came of a block.
pub struct Execution {
    pub results: BlockResults,
    /// `None` for a block of version 1.
    pub certifiable: Option<(StoredHeader, Executed)>,
    /// With its own header.
    pub history: Peaks,
    /// It has transactions or changes, so clients may be waiting for its certificate.
    pub is_awaited: bool,
}

impl Execution {
    /// The `application` has just given these `outcomes` for `block`. `history` is that before it.
    pub fn new(
        application: &dyn Application,
        (delivered, block): (&DeliveredBlock, &Block),
        outcomes: Vec<Outcome>,
        mut history: Peaks,
    ) -> Result<Self, Fault> {
        if outcomes.len() != block.transactions.len() {
            return Err("it must give one outcome for each transaction".into());
        }
        let outcomes = Vec::from_iter(outcomes.into_iter().map(bounded));
        let summary = application.summary();
        let changes = application.changes(block, &outcomes, &summary);
        let results = to_results(outcomes, summary);
        let is_awaited = !delivered.batches.is_empty() || !changes.is_empty();

        let of_block = &delivered.block.header;
        let certifiable = of_block.has_result().then(|| {
            let outcomes = results.list(delivered.delivered_count());
            let header = ResultHeader {
                epoch: of_block.epoch,
                height: of_block.height,
                block: of_block.digest(),
                deliveries: delivered.runs().root(),
                outcomes: outcomes.root(),
                changes: change_list(&changes).root(),
                state: short_root(application.state_root()),
                history: history.root(),
                wanted_committee: Bytes::new(),
            };
            (StoredHeader::append(header.clone(), &mut history), Executed::new(header, outcomes))
        });
        Ok(Self { results, certifiable, history, is_awaited })
    }

    pub fn header(&self) -> Option<&ResultHeader> {
        self.certifiable.as_ref().map(|(stored, _)| &stored.header)
    }
}

fn to_results(outcomes: Vec<Outcome>, summary: Bytes) -> BlockResults {
    let all = (0..).zip(outcomes).chain([(BlockResults::SUMMARY, Ok(summary))]);
    let kept = all.filter(|(_, outcome)| !outcome.as_ref().is_ok_and(Bytes::is_empty));
    BlockResults { entries: kept.map(|(index, it)| (index, StoredOutcome::from(it))).collect() }
}

fn short_root(root: Bytes) -> Bytes {
    if root.len() > MAX_STATE_ROOT_BYTES { sha256(&root).to_vec().into() } else { root }
}
