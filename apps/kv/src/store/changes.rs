//! What a block has changed, worked out from its transactions, their outcomes and a short summary.

use bytes::Bytes;
use suprabft_application::{Block, Change, Outcome};
use suprabft_crypto::{codec::Codec, struct_codec};

use crate::{Answer, Command, Operation, Page, Reply, Request};

/// What no outcome shows of a block.
#[derive(Clone)]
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

pub fn changes_in(block: &Block, outcomes: &[Outcome], summary: &Bytes) -> Vec<Change> {
    let Ok(Summary { mut revision, expired }) = Summary::decode(summary.clone()) else {
        return Vec::new();
    };
    let mut changes = Vec::with_capacity(expired.len() + outcomes.len());
    for key in expired {
        revision += 1;
        let mut change = Change::new(block.height, revision, key, None);
        change.has_expired = true;
        changes.push(change);
    }
    for (transaction, outcome) in block.transactions.iter().zip(outcomes) {
        let (Some(Ok(request)), Ok(answer)) =
            (Request::from_transaction(&transaction.data), outcome)
        else {
            continue;
        };
        let before = changes.len();
        for_each_write(request, answer, |key, value| {
            changes.push(Change::new(block.height, revision + 1, key, value));
        });
        revision += u64::from(changes.len() > before);
    }
    changes
}

/// Calls `write` with each key that a request has changed, and its new value.
fn for_each_write(request: Request, answer: &Bytes, mut write: impl FnMut(Bytes, Option<Bytes>)) {
    match request {
        Request::Single(Command::Put(key, value), None) if !answer.is_empty() => {
            write(key, Some(value));
        }
        Request::Legacy(command) => match (command, Reply::decode(answer.clone())) {
            (Command::Put(key, value) | Command::Swap(key, _, value), Ok(Reply::Written)) => {
                write(key, Some(value));
            }
            (Command::Delete(key), Ok(Reply::Found(Some(_)))) => write(key, None),
            _ => {}
        },
        request => {
            let answer = Answer::decode(answer.clone()).unwrap_or_default();
            let txn = request.into_txn();
            for (operation, result) in txn.branch(answer.ok).iter().zip(&answer.results) {
                match operation {
                    Operation::Put(key, value, _) => write(key.clone(), Some(value.clone())),
                    _ if is_change(operation, result) => write(operation.key().clone(), None),
                    _ => {}
                }
            }
        }
    }
}
