//! Reading a database as it was at one moment, while it goes on changing.

use std::{
    sync::{
        Arc,
        mpsc::{self, Receiver},
    },
    thread, vec,
};

use bytes::Bytes;
use rocksdb::{IteratorMode, ReadOptions};

use crate::{Database, Error, Result};

const PAGE_BYTES: usize = 256 << 10;

type Page = Vec<(Bytes, Bytes)>;

/// Keys and values, in order of key.
///
/// Only an iterator keeps what a compaction filter drops. It borrows its database, and so lives on
/// a thread of its own.
pub struct Frozen {
    pages: Receiver<Result<Page>>,
    page: vec::IntoIter<(Bytes, Bytes)>,
}

impl Database {
    /// All records whose keys begin with the byte `kind`, as they are now.
    pub fn freeze(self: &Arc<Self>, kind: u8) -> Result<Frozen> {
        let (send_page, pages) = mpsc::sync_channel(1);
        let (say_frozen, is_frozen) = mpsc::channel();
        let database = self.clone();
        let read = move || {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            options.set_iterate_range([kind].as_slice()..[kind + 1].as_slice());
            let entries = database.db.iterator_opt(IteratorMode::Start, options);
            _ = say_frozen.send(());
            yield_to_others();
            let mut page = Page::new();
            let mut bytes = 0;
            for entry in entries {
                let (key, value) = match entry {
                    Ok(entry) => entry,
                    Err(error) => {
                        _ = send_page.send(Err(database.error(error)));
                        return;
                    }
                };
                bytes += key.len() + value.len();
                page.push((key.into(), value.into()));
                if bytes >= PAGE_BYTES {
                    bytes = 0;
                    if send_page.send(Ok(std::mem::take(&mut page))).is_err() {
                        return;
                    }
                }
            }
            _ = send_page.send(Ok(page));
        };
        let spawned = thread::Builder::new().name("frozen".into()).spawn(read);
        spawned
            .map_err(|error| Error::Io { path: self.path().into(), detail: error.to_string() })?;
        _ = is_frozen.recv();
        Ok(Frozen { pages, page: Page::new().into_iter() })
    }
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

/// From now on, the calling thread gets little more than the time that others leave.
pub fn yield_to_others() {
    const NICENESS: i32 = 10;
    // On Linux that is a property of the thread, and not of the process.
    _ = rustix::process::nice(NICENESS);
}
