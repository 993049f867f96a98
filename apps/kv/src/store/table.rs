//! The store's keys and expiries: what is on disk, under what has been executed since.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Range},
    sync::Arc,
};

use bytes::Bytes;
use rocksdb::{IterateBounds, PrefixRange, WriteBatch};
use suprabft_crypto::codec::Codec;
use suprabft_storage::{Database, Result};

use super::gaps::{Gaps, just_after};
use crate::{Entry, Page};

/// Followed by a key: its bare value, as version 1 has written it.
pub const PLAIN: u8 = b'k';
/// Followed by a key: its revision, expiry and value.
pub const STAMPED: u8 = b'v';
/// Followed by a time and a key: nothing. It counts only if that is still the key's expiry.
pub const EXPIRY: u8 = b'x';
/// That of the store when version 2 begins, and so of every key from before.
pub const FIRST_REVISION: u64 = 1;

const PAGE_BYTES: usize = 256 << 10;
/// What an entry takes in a page besides its key and value.
const ENTRY_OVERHEAD: usize = 32;
/// More than a write batch takes for an entry besides its key and value.
const BATCH_BYTES_PER_ENTRY: usize = 48;
const EXPIRIES_PER_READ: usize = 256;
/// How far past a block's time the next expiry is sought. Further on there may be millions of
/// tombstones, from keys that were renewed or deleted.
const LOOKAHEAD_MICROS: u64 = 100_000;

#[derive(Clone)]
pub struct Stored {
    /// A slice, which keeps its batch in memory until the commit.
    pub value: Bytes,
    pub revision: u64,
    pub expires: Option<u64>,
}

impl Stored {
    pub fn into_entry(self, key: Bytes) -> Entry {
        Entry::new(key, self.value, self.revision, self.expires)
    }

    /// Whether a bare value says all.
    fn is_plain(&self) -> bool {
        self.revision == FIRST_REVISION && self.expires.is_none()
    }

    pub fn read(database: &Database, kind: u8, record: Bytes) -> Result<Self> {
        if kind == PLAIN {
            return Ok(Self { value: record, revision: FIRST_REVISION, expires: None });
        }
        let ((revision, expires), value) = database.decode(record)?;
        Ok(Self { value, revision, expires })
    }
}

pub fn bytes_of(entry: &Entry) -> usize {
    entry.key.len() + entry.value.len() + ENTRY_OVERHEAD
}

pub fn record_key(kind: u8, key: &[u8]) -> Vec<u8> {
    [&[kind], key].concat()
}

/// The records of one kind whose keys begin with `prefix`, from the key `first` on.
fn record_range(kind: u8, prefix: &[u8], first: &[u8]) -> Range<Vec<u8>> {
    let (_, end) = PrefixRange(record_key(kind, prefix)).into_bounds();
    record_key(kind, first)..end.expect("no kind is the last byte")
}

/// A time and a key.
type Expiry = (u64, Bytes);

pub fn expiry_key((time, key): &Expiry) -> Vec<u8> {
    [&[EXPIRY][..], &time.to_be_bytes(), key].concat()
}

/// A change to a table, as it can be made again on another.
#[derive(Clone)]
pub enum Write {
    Set(Key, Option<Stored>),
    RemoveExpiry(Expiry),
    /// No expiry is earlier.
    NextExpiry(Expiry),
}

/// A copy, since a search would else reach all over the batches. The tables share it.
type Key = Arc<[u8]>;

#[derive(Clone)]
pub struct Table {
    database: Arc<Database>,
    /// Whether any key may be stored in that way, so that the other costs no reads or deletions.
    has_plain: bool,
    has_stamped: bool,
    /// Put since the last commit.
    values: BTreeMap<Key, Stored>,
    /// Removed since the last commit. They are kept apart, so that no listing steps over them.
    removed: BTreeSet<Key>,
    added_expiries: BTreeSet<Expiry>,
    removed_expiries: BTreeSet<Expiry>,
    /// No expiry is earlier.
    next_expiry: Expiry,
    gaps: Gaps,
    /// Since they were last taken.
    writes: Vec<Write>,
}

impl Table {
    pub fn open(database: Arc<Database>) -> Result<Self> {
        let has = |kind| {
            let first = database.records_in(record_range(kind, &[], &[])).next();
            first.transpose().map(|first| first.is_some())
        };
        Ok(Self {
            has_plain: has(PLAIN)?,
            has_stamped: has(STAMPED)?,
            database,
            values: BTreeMap::new(),
            removed: BTreeSet::new(),
            added_expiries: BTreeSet::new(),
            removed_expiries: BTreeSet::new(),
            next_expiry: Expiry::default(),
            gaps: Gaps::default(),
            writes: Vec::new(),
        })
    }

    /// A key is stored in only one of them.
    fn kinds(&self) -> impl Iterator<Item = u8> {
        [self.has_stamped.then_some(STAMPED), self.has_plain.then_some(PLAIN)].into_iter().flatten()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Stored>> {
        if let Some(stored) = self.values.get(key) {
            return Ok(Some(stored.clone()));
        }
        if self.removed.contains(key) {
            return Ok(None);
        }
        for kind in self.kinds() {
            if let Some(record) = self.database.get_bytes(&record_key(kind, key))? {
                return Stored::read(&self.database, kind, record.into()).map(Some);
            }
        }
        Ok(None)
    }

    /// It reads nothing, and so leaves any expiry of the key to be found void in its time.
    pub fn set(&mut self, key: &[u8], stored: Option<Stored>) {
        self.write(Write::Set(key.into(), stored));
    }

    fn remove_expiry(&mut self, expiry: Expiry) {
        self.write(Write::RemoveExpiry(expiry));
    }

    fn write(&mut self, write: Write) {
        self.writes.push(write.clone());
        self.apply(write);
    }

    /// Those that would bring a copy of the table, as it was at the last such call, up to date.
    pub fn take_writes(&mut self) -> Vec<Write> {
        self.writes.push(Write::NextExpiry(self.next_expiry.clone()));
        std::mem::take(&mut self.writes)
    }

    pub fn apply(&mut self, write: Write) {
        match write {
            Write::Set(key, None) => {
                self.values.remove(&key);
                self.removed.insert(key);
            }
            Write::Set(key, Some(stored)) => {
                self.has_plain |= stored.is_plain();
                self.has_stamped |= !stored.is_plain();
                if let Some(time) = stored.expires {
                    let expiry = (time, Bytes::copy_from_slice(&key));
                    self.next_expiry = self.next_expiry.clone().min(expiry.clone());
                    self.removed_expiries.remove(&expiry);
                    self.added_expiries.insert(expiry);
                }
                self.removed.remove(&key);
                self.values.insert(key, stored);
            }
            Write::RemoveExpiry(expiry) => {
                self.added_expiries.remove(&expiry);
                self.removed_expiries.insert(expiry);
            }
            Write::NextExpiry(expiry) => self.next_expiry = expiry,
        }
    }

    /// Returns what the key had.
    pub fn replace(&mut self, key: &[u8], stored: Option<Stored>) -> Result<Option<Stored>> {
        let old = self.get(key)?;
        if let Some(time) = old.as_ref().and_then(|old| old.expires) {
            self.remove_expiry((time, Bytes::copy_from_slice(key)));
        }
        self.set(key, stored);
        Ok(old)
    }

    /// The same page, however much of it is on disk.
    pub fn list(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Page> {
        let first = after.map_or(Vec::new(), just_after).max(prefix.to_vec());
        let recent = self.values.range::<[u8], _>((Bound::Included(&first[..]), Bound::Unbounded));
        let recent = recent.take_while(|(key, _)| key.starts_with(prefix));
        let recent =
            recent.map(|(key, stored)| Ok(stored.clone().into_entry(Bytes::copy_from_slice(key))));
        let mut pages = vec![take_page(recent, limit)?];
        for kind in self.kinds() {
            pages.push(self.list_disk(kind, &first, prefix, limit)?);
        }
        let has_further = pages.iter().any(|page| page.more);
        let mut entries = Vec::from_iter(pages.into_iter().flat_map(|page| page.entries));
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        let mut page = take_page(entries.into_iter().map(Ok), limit)?;
        page.more |= has_further;
        Ok(page)
    }

    /// A page of those that have not changed since.
    fn list_disk(&self, kind: u8, first: &[u8], prefix: &[u8], limit: usize) -> Result<Page> {
        let has_changed = |record_key: &[u8]| {
            self.values.contains_key(&record_key[1..]) || self.removed.contains(&record_key[1..])
        };
        let records =
            self.gaps.scan(&self.database, record_range(kind, prefix, first), has_changed);
        let entries = records.map(|found| {
            let (record_key, record) = found?;
            Ok(Stored::read(&self.database, kind, record)?.into_entry(record_key.slice(1..)))
        });
        take_page(entries, limit)
    }

    /// Removes up to `limit` of the keys whose time has come, in order of time and key.
    pub fn expire(&mut self, now: u64, limit: usize) -> Result<Vec<Bytes>> {
        let mut expired = Vec::new();
        while self.next_expiry.0 <= now {
            let end = (now.saturating_add(LOOKAHEAD_MICROS), Bytes::new());
            let upcoming = self.expiries_before(&end)?;
            if upcoming.is_empty() {
                self.next_expiry = end;
                break;
            }
            for (time, key) in upcoming {
                self.next_expiry = (time, key.clone());
                if time > now || expired.len() == limit {
                    return Ok(expired);
                }
                self.remove_expiry((time, key.clone()));
                if self.get(&key)?.is_some_and(|stored| stored.expires == Some(time)) {
                    self.set(&key, None);
                    expired.push(key);
                }
            }
        }
        Ok(expired)
    }

    /// The earliest of them, in order.
    fn expiries_before(&self, end: &Expiry) -> Result<Vec<Expiry>> {
        let mut upcoming = Vec::new();
        for record in self.database.records_in(expiry_key(&self.next_expiry)..expiry_key(end)) {
            let mut key = record?.0.slice(1..);
            let expiry = (self.database.decode(key.split_to(size_of::<u64>()))?, key);
            if !self.added_expiries.contains(&expiry) && !self.removed_expiries.contains(&expiry) {
                upcoming.push(expiry);
            }
            if upcoming.len() == EXPIRIES_PER_READ {
                break;
            }
        }
        let added = self.added_expiries.range(&self.next_expiry..end);
        upcoming.extend(added.take(EXPIRIES_PER_READ).cloned());
        upcoming.sort();
        upcoming.truncate(EXPIRIES_PER_READ);
        Ok(upcoming)
    }

    /// In order of key, which RocksDB takes the fastest.
    pub fn to_batch(&self) -> WriteBatch {
        let mut bytes = 0;
        for (key, stored) in &self.values {
            bytes += key.len() + stored.value.len() + BATCH_BYTES_PER_ENTRY;
        }
        let mut batch = WriteBatch::with_capacity_bytes(bytes);
        let mut record = Vec::new();
        for kind in self.kinds() {
            let mut key = vec![kind];
            for (name, stored) in &self.values {
                key.truncate(1);
                key.extend_from_slice(name);
                if kind == PLAIN && stored.is_plain() {
                    batch.put(&key, &stored.value);
                } else if kind == STAMPED && !stored.is_plain() {
                    record.clear();
                    (stored.revision, stored.expires).put(&mut record);
                    stored.value.put(&mut record);
                    batch.put(&key, &record);
                } else {
                    batch.delete(&key);
                }
            }
            for key in &self.removed {
                batch.delete(record_key(kind, key));
            }
        }
        for expiry in &self.added_expiries {
            batch.put(expiry_key(expiry), []);
        }
        for expiry in &self.removed_expiries {
            batch.delete(expiry_key(expiry));
        }
        batch
    }

    /// How many keys and expiries the next commit removes.
    pub fn removals(&self) -> usize {
        self.removed.len() + self.removed_expiries.len()
    }

    /// Once the batch is written.
    pub fn forget_changes(&mut self) {
        self.values.clear();
        self.removed.clear();
        self.added_expiries.clear();
        self.removed_expiries.clear();
        self.gaps = Gaps::default();
    }
}

fn take_page(entries: impl Iterator<Item = Result<Entry>>, limit: usize) -> Result<Page> {
    let mut page = Page::default();
    let mut bytes = 0;
    for entry in entries {
        let entry = entry?;
        if page.entries.len() == limit || bytes >= PAGE_BYTES {
            page.more = true;
            break;
        }
        bytes += bytes_of(&entry);
        page.entries.push(entry);
    }
    Ok(page)
}

#[cfg(test)]
mod tests {
    use suprabft_chain::{Durability, GenesisDigest};

    use super::{Arc, Database, STAMPED, Stored, Table, record_key};

    #[test]
    fn a_listing_does_not_read_again_what_has_been_removed_since_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let options = Database::options(1 << 20, 1 << 20);
        let database =
            Arc::new(Database::open(folder.path(), &options, GenesisDigest([0; 32])).unwrap());
        let mut table = Table::open(database.clone()).unwrap();
        for key in [b"a", b"c", b"e"] {
            table.set(key, Some(Stored { value: "v".into(), revision: 2, expires: None }));
        }
        database.write(table.to_batch(), Durability::Buffered).unwrap();
        table.forget_changes();
        table.set(b"a", None);
        table.set(b"c", None);
        let page = table.list(b"", None, 9).unwrap();
        assert!(page.entries.iter().map(|entry| &entry.key).eq(["e"]));

        // To read this would be an error.
        let mut batch = rocksdb::WriteBatch::default();
        batch.put(record_key(STAMPED, b"b"), "?");
        database.write(batch, Durability::Buffered).unwrap();
        assert_eq!(table.list(b"", Some(b"a"), 9).unwrap(), page);
    }
}
