//! What a block has changed, worked out from its transactions, their outcomes and a short summary.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::Height;
use suprabft_crypto::{codec::Codec, struct_codec};
use suprabft_proto::GetChangesRequest;
use suprabft_storage::{DeliveredBlock, Result, Results, Store, StoredOutcome};

use crate::{Answer, Change, Changes, Command, Operation, Page, Reply, Request};

/// A page ends once it has so many bytes, or has taken so much reading. Clients compare whole pages,
/// so all replicas and all releases must cut at the same place.
const PAGE_BYTES: usize = 1 << 20;
const CHANGE_OVERHEAD: usize = 32;
const READ_BYTES: u64 = 32 << 20;
const READ_BLOCKS: u64 = 1024;

/// What no outcome shows of a block.
pub struct Summary {
    /// The store's, before the block.
    pub revision: u64,
    /// Before its first transaction.
    pub expired: Vec<Bytes>,
}
struct_codec!(Summary { revision, expired });

/// Whether an operation with this result takes a revision.
pub fn is_change(operation: &Operation, result: &Page) -> bool {
    match operation {
        Operation::Put(..) => true,
        Operation::Delete(_) => !result.entries.is_empty(),
        _ => false,
    }
}

/// The blocks of `request` have been executed.
pub fn read_changes(
    store: &Store,
    block_at: impl Fn(Height) -> Result<Arc<DeliveredBlock>>,
    results: &Results,
    request: &GetChangesRequest,
) -> Result<Changes> {
    let mut page = Changes::default();
    let mut page_bytes = 0;
    let mut read_bytes = 0;
    for height in request.from..=request.to.min(request.from.saturating_add(READ_BLOCKS)) {
        page.through = height.saturating_sub(1);
        if read_bytes > READ_BYTES {
            return Ok(page);
        }
        let read = || changes_in(store, &block_at, results, Height(height), &mut read_bytes);
        for change in store.while_retained(Height(height), read)? {
            if change.revision <= request.after_revision || !change.key.starts_with(&request.prefix)
            {
                continue;
            }
            let is_next_revision =
                page.changes.last().is_some_and(|last| last.revision < change.revision);
            if page_bytes > PAGE_BYTES && is_next_revision {
                return Ok(page);
            }
            page_bytes +=
                change.key.len() + change.value.as_ref().map_or(0, Bytes::len) + CHANGE_OVERHEAD;
            page.changes.push(change);
        }
        page.through = height;
    }
    Ok(page)
}

fn changes_in(
    store: &Store,
    block_at: impl Fn(Height) -> Result<Arc<DeliveredBlock>>,
    results: &Results,
    height: Height,
    read_bytes: &mut u64,
) -> Result<Vec<Change>> {
    let results = results.get(height)?;
    *read_bytes +=
        results.entries.iter().map(|(_, outcome)| outcome.data.len() as u64).sum::<u64>();
    let Ok(Summary { mut revision, expired }) = Summary::decode(results.summary()) else {
        return Ok(Vec::new());
    };
    let mut changes = Vec::new();
    for key in expired {
        revision += 1;
        let mut change = Change::new(height.0, revision, key, None);
        change.has_expired = true;
        changes.push(change);
    }
    let block = block_at(height)?;
    *read_bytes += block.bytes();
    for (index, (_, transaction)) in (0..).zip(block.transactions(store)?) {
        let writes = writes_of(&transaction, results.get(index));
        revision += u64::from(!writes.is_empty());
        for (key, value) in writes {
            // Copies, since a slice would keep its whole batch in memory.
            let copy = |bytes: Bytes| Bytes::copy_from_slice(&bytes);
            changes.push(Change::new(height.0, revision, copy(key), value.map(copy)));
        }
    }
    Ok(changes)
}

/// Each key that a transaction has changed, with its new value.
fn writes_of(transaction: &Bytes, outcome: StoredOutcome) -> Vec<(Bytes, Option<Bytes>)> {
    let request = match Request::from_transaction(transaction) {
        Some(Ok(request)) if !outcome.failed => request,
        _ => return Vec::new(),
    };
    if let Request::Legacy(command) = request {
        return match (command, Reply::decode(outcome.data)) {
            (Command::Put(key, value) | Command::Swap(key, _, value), Ok(Reply::Written)) => {
                vec![(key, Some(value))]
            }
            (Command::Delete(key), Ok(Reply::Found(Some(_)))) => vec![(key, None)],
            _ => Vec::new(),
        };
    }
    let answer = Answer::decode(outcome.data).unwrap_or_default();
    let mut writes = Vec::new();
    for (operation, result) in request.into_txn().branch(answer.ok).iter().zip(&answer.results) {
        match operation {
            Operation::Put(key, value, _) => writes.push((key.clone(), Some(value.clone()))),
            _ if is_change(operation, result) => writes.push((operation.key().clone(), None)),
            _ => {}
        }
    }
    writes
}
