//! Reading a database as it was at one moment, while it goes on changing.

use std::{
    sync::{
        Arc,
        mpsc::{self, Receiver},
    },
    thread::{self, JoinHandle},
    vec,
};

use bytes::{Bytes, BytesMut};
use rocksdb::{DBRawIterator, ReadOptions};

use crate::{Database, Result};

const PAGE_BYTES: usize = 256 << 10;

type Page = Vec<(Bytes, Bytes)>;

/// Keys and values, in order of key.
///
/// Only an iterator keeps what a compaction filter drops. It borrows its database, and so lives on
/// a thread of its own.
pub struct Frozen {
    pages: Receiver<Result<Page>>,
    page: vec::IntoIter<(Bytes, Bytes)>,
    /// It comes last, since the thread ends only once `pages` is dropped.
    _reader: Reader,
}

/// Dropping it waits for the thread, which keeps the database open.
struct Reader(Option<JoinHandle<()>>);

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            _ = thread.join();
        }
    }
}

impl Database {
    /// All records whose keys begin with the byte `kind`, as they are now.
    pub fn freeze(self: &Arc<Self>, kind: u8) -> Result<Frozen> {
        let (send_page, pages) = mpsc::sync_channel(0);
        let (say_frozen, is_frozen) = mpsc::channel();
        let database = self.clone();
        let read = move || {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            options.set_iterate_range([kind].as_slice()..[kind + 1].as_slice());
            options.set_readahead_size(PAGE_BYTES);
            let mut entries = database.db.raw_iterator_opt(options);
            _ = say_frozen.send(());
            // It reads nothing before it is asked, so that dropping an unused one takes no time.
            if send_page.send(Ok(Page::new())).is_err() {
                return;
            }
            yield_to_others();
            entries.seek_to_first();
            while entries.valid() {
                if send_page.send(Ok(read_page(&mut entries))).is_err() {
                    return;
                }
            }
            if let Err(error) = entries.status() {
                _ = send_page.send(Err(database.error(error)));
            }
        };
        let spawned = thread::Builder::new().name("frozen".into()).spawn(read);
        let thread = spawned.map_err(|error| self.failed(error))?;
        _ = is_frozen.recv();
        Ok(Frozen { pages, page: Page::new().into_iter(), _reader: Reader(Some(thread)) })
    }
}

/// Its entries share one buffer, since another thread frees them, under the allocator's lock.
fn read_page(entries: &mut DBRawIterator) -> Page {
    let mut buffer = BytesMut::with_capacity(PAGE_BYTES);
    let mut page = Page::new();
    let mut bytes = 0;
    while bytes < PAGE_BYTES
        && let Some((key, value)) = entries.item()
    {
        let mut copy = |part: &[u8]| {
            buffer.extend_from_slice(part);
            buffer.split().freeze()
        };
        page.push((copy(key), copy(value)));
        bytes += key.len() + value.len();
        entries.next();
    }
    page
}

impl Iterator for Frozen {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.page.next() {
                return Some(Ok(entry));
            }
            match self.pages.recv().ok()? {
                Ok(page) => self.page = page.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

/// From now on, the calling thread gets half the share of others. With much less, a snapshot would
/// hardly get made on a machine that has no time to spare.
pub fn yield_to_others() {
    const NICENESS: i32 = 3;
    // On Linux that is a property of the thread, and not of the process.
    _ = rustix::process::nice(NICENESS);
}
