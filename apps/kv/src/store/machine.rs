//! What each request does. All replicas must do the same, so no release may change a limit or a word
//! of an outcome here, except under a new block version.

use bytes::{Bytes, BytesMut};
use suprabft_application::{Block, Outcome};
use suprabft_crypto::codec::Codec;
use suprabft_storage::Result;

use super::{
    changes::{Summary, is_change},
    table::{FIRST_REVISION, Stored, Table, bytes_of},
};
use crate::{Answer, Command, Operation, Page, Reply, Request, Txn, is_legacy};

/// A small command can return a large value, so a block's commands may read only this much.
const READ_BYTES_PER_BLOCK: usize = 32 << 20;
/// What counts towards that for each key and listing, besides what they find.
const LOOK_UP_BYTES: usize = 256;
const LISTING_BYTES: usize = 32 << 10;
/// What an estimate counts for a listing. No outcome depends on it.
const SEEK_BYTES: usize = 4 << 10;
/// An outcome has at most 1 MiB.
const ANSWER_BYTES: usize = 1000 << 10;
const EXPIRIES_PER_BLOCK: usize = 4096;
/// The small outcomes of puts share buffers of this size.
const SHARED_BUFFER_BYTES: usize = 16 << 10;
const MICROS_PER_MILLI: u64 = 1000;

pub const HAS_READ_ALL: &str = "its block has read all that one block may; try again";
const OLD_REQUEST: &str =
    "it is a request of version 1 of the store, which is no longer executed; upgrade the client";
const TOO_LARGE: &str = "its answer would be larger than 1000 KiB, so it has done nothing";

#[derive(Clone)]
pub struct Machine {
    pub table: Table,
    /// Of the last block executed.
    pub height: u64,
    /// `None` while only blocks without revisions have been replayed.
    pub revision: Option<u64>,
    /// Of the last block, if it has raised the revision.
    pub summary: Option<Summary>,
    time: u64,
    pub read_bytes: usize,
    shared_buffer: BytesMut,
}

impl Machine {
    pub fn new(table: Table, height: u64, revision: Option<u64>) -> Self {
        let shared_buffer = BytesMut::new();
        Self { table, height, revision, summary: None, time: 0, read_bytes: 0, shared_buffer }
    }

    /// `None` if the transaction is not for the store.
    pub fn parse(transaction: &Bytes) -> Option<std::result::Result<Request, String>> {
        if is_legacy(transaction) {
            return Some(Err(OLD_REQUEST.into()));
        }
        Request::from_transaction(transaction)
    }

    /// `serve` has the rules of the block's version for one transaction.
    pub fn execute(
        &mut self,
        block: &Block,
        serve: fn(&mut Self, &Bytes) -> Result<Outcome>,
    ) -> Result<Vec<Outcome>> {
        (self.height, self.time, self.read_bytes) = (block.height, block.time, 0);
        let before = self.revision;
        let expired = self.table.expire(block.time, EXPIRIES_PER_BLOCK)?;
        self.revision = before.map(|revision| revision + expired.len() as u64);

        let mut outcomes = Vec::with_capacity(block.transactions.len());
        for transaction in &block.transactions {
            outcomes.push(serve(self, &transaction.data)?);
        }
        let changed_from = before.filter(|_| before != self.revision);
        self.summary = changed_from.map(|revision| Summary { revision, expired });
        Ok(outcomes)
    }

    pub fn serve(&mut self, transaction: &Bytes) -> Result<Outcome> {
        match Self::parse(transaction) {
            None => Ok(Ok(Bytes::new())),
            Some(Err(malformed)) => Ok(Err(malformed)),
            Some(Ok(Request::Single(Command::Put(key, value), None))) => {
                self.put(&key, value);
                Ok(Ok(self.share(&self.answer(true, vec![Page::default()]))))
            }
            Some(Ok(_)) if self.has_read_all() => Ok(Err(HAS_READ_ALL.into())),
            Some(Ok(request)) => self.transact(&request.into_txn()),
        }
    }

    pub fn has_read_all(&self) -> bool {
        self.read_bytes > READ_BYTES_PER_BLOCK
    }

    pub fn next_revision(&mut self) -> u64 {
        self.revision = self.revision.map(|revision| revision + 1);
        self.revision.unwrap_or(FIRST_REVISION)
    }

    pub fn put(&mut self, key: &[u8], value: Bytes) {
        let revision = self.next_revision();
        self.table.set(key, Some(Stored { value, revision, expires: None }));
    }

    fn transact(&mut self, txn: &Txn) -> Result<Outcome> {
        let mut ok = true;
        for condition in &txn.conditions {
            let found = look_up(&self.table, condition.key())?;
            self.read_bytes += LOOK_UP_BYTES + page_bytes(&found);
            ok &= condition.holds_for(found.entries.first());
        }
        let mut undo = Vec::new();
        let mut results = Vec::new();
        let mut answer_bytes = 0;
        let mut has_changed = false;
        for operation in txn.branch(ok) {
            let page = self.operate(operation, &mut undo)?;
            has_changed |= is_change(operation, &page);
            self.read_bytes += page_bytes(&page) + LOOK_UP_BYTES * page.entries.len().max(1);
            if matches!(operation, Operation::List(..)) {
                self.read_bytes += LISTING_BYTES;
            }
            answer_bytes += page_bytes(&page);
            if answer_bytes > ANSWER_BYTES {
                for (key, old) in undo.into_iter().rev() {
                    self.table.replace(key, old)?;
                }
                return Ok(Err(TOO_LARGE.into()));
            }
            results.push(page);
        }
        if has_changed {
            self.next_revision();
        }
        Ok(Ok(self.answer(ok, results).into()))
    }

    /// Adds what it overwrites to `undo`.
    fn operate<'a>(
        &mut self,
        operation: &'a Operation,
        undo: &mut Vec<(&'a Bytes, Option<Stored>)>,
    ) -> Result<Page> {
        let after = |ttl_ms: u64| self.time.saturating_add(ttl_ms * MICROS_PER_MILLI);
        let revision = self.revision.unwrap_or(FIRST_REVISION) + 1;
        let (key, new) = match operation {
            Operation::Put(key, value, ttl) => {
                (key, Some(Stored { value: value.clone(), revision, expires: ttl.map(after) }))
            }
            Operation::Renew(key, ttl) => {
                let renew = |stored| Stored { expires: Some(after(*ttl)), ..stored };
                (key, self.table.get(key)?.map(renew))
            }
            Operation::Delete(key) => (key, None),
            reading => return read(&self.table, reading),
        };
        let old = self.table.replace(key, new.clone())?;
        undo.push((key, old.clone()));
        Ok(match operation {
            Operation::Delete(_) => page_of(key, old),
            Operation::Renew(..) => page_of(key, new),
            _ => Page::default(),
        })
    }

    fn answer(&self, ok: bool, results: Vec<Page>) -> Vec<u8> {
        let mut answer = Answer::default();
        (answer.ok, answer.results) = (ok, results);
        (answer.height, answer.revision) = (self.height, self.revision.unwrap_or(FIRST_REVISION));
        answer.encode()
    }

    fn share(&mut self, outcome: &[u8]) -> Bytes {
        if self.shared_buffer.capacity() < outcome.len() {
            self.shared_buffer = BytesMut::with_capacity(SHARED_BUFFER_BYTES);
        }
        self.shared_buffer.extend_from_slice(outcome);
        self.shared_buffer.split().freeze()
    }

    /// What `txn` would read in the present state. It counts both branches, since either may be taken
    /// by the time that it is executed.
    pub fn estimate_reads(&self, txn: &Txn) -> Result<usize> {
        let mut bytes = 0;
        for condition in &txn.conditions {
            bytes += LOOK_UP_BYTES + page_bytes(&look_up(&self.table, condition.key())?);
        }
        let mut answer_bytes = 0;
        for operation in txn.then.iter().chain(&txn.otherwise) {
            let page = read(&self.table, operation)?;
            bytes += page_bytes(&page) + LOOK_UP_BYTES * page.entries.len().max(1);
            if matches!(operation, Operation::List(..)) {
                bytes += SEEK_BYTES;
            }
            answer_bytes += page_bytes(&page);
            if answer_bytes > 2 * ANSWER_BYTES {
                break;
            }
        }
        Ok(bytes)
    }

    /// A query is a bare key, or a request that does one `get` or `list`.
    pub fn query(&self, query: &Bytes) -> Result<Outcome> {
        let txn = match Self::parse(query) {
            None => {
                let value = self.table.get(query)?.map(|stored| stored.value);
                return Ok(Ok(Reply::Found(value).encode().into()));
            }
            Some(Err(malformed)) => return Ok(Err(malformed)),
            Some(Ok(request)) => request.into_txn(),
        };
        match (&txn.conditions[..], &txn.then[..]) {
            ([], [reading @ (Operation::Get(_) | Operation::List(..))]) => {
                Ok(Ok(self.answer(true, vec![read(&self.table, reading)?]).into()))
            }
            _ => Ok(Err("a query can only get or list".into())),
        }
    }
}

fn read(table: &Table, operation: &Operation) -> Result<Page> {
    match operation {
        Operation::List(prefix, after, limit) => {
            table.list(prefix, after.as_deref(), *limit as usize)
        }
        other => look_up(table, other.key()),
    }
}

fn look_up(table: &Table, key: &Bytes) -> Result<Page> {
    Ok(page_of(key, table.get(key)?))
}

fn page_of(key: &Bytes, stored: Option<Stored>) -> Page {
    let mut page = Page::default();
    page.entries.extend(stored.map(|stored| stored.into_entry(key.clone())));
    page
}

fn page_bytes(page: &Page) -> usize {
    page.entries.iter().map(bytes_of).sum()
}
