//! Keeping the sieve true: filling it after a start, and renewing it as ids are forgotten.

use std::{
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use parking_lot::RwLock;
use suprabft_chain::{ReplayRule, Timestamp, TxId};

use super::{
    entries::ID,
    sieve::{Sieve, USEFUL_IDS},
};
use crate::database::Database;

/// A sieve with fewer ids than this is as good as new.
const RENEWED_AFTER_IDS: usize = 1_000_000;

/// Nothing can be taken out of a sieve. So under a replay window a new one is begun now and then,
/// and the one before it is dropped once all of its ids are forgotten.
struct Generations {
    young: Arc<Sieve>,
    young_ids: usize,
    /// With the date of its last id.
    old: Option<(Arc<Sieve>, Timestamp)>,
}

pub struct Sieves {
    generations: RwLock<Generations>,
    /// It goes on until it is done, or the sender is dropped.
    filler: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Sieves {
    pub fn start(database: Arc<Database>) -> Self {
        let young = Arc::new(Sieve::new());
        let generations = Generations { young: young.clone(), young_ids: 0, old: None };
        let (wanted, still_wanted) = mpsc::channel();
        let thread = thread::spawn(move || fill(&database, &young, &still_wanted));
        Self { generations: RwLock::new(generations), filler: Some((wanted, thread)) }
    }

    /// The places among `ids` of those that may be remembered.
    pub fn suspects(&self, ids: &[TxId]) -> Vec<usize> {
        let generations = self.generations.read();
        let mut suspects = generations.young.suspects(ids);
        if let Some((old, _)) = &generations.old {
            suspects.extend(old.suspects(ids));
            suspects.sort_unstable();
            suspects.dedup();
        }
        suspects
    }

    pub fn insert(&self, ids: &[TxId]) {
        let generations = self.generations.read();
        for id in ids {
            generations.young.insert(id);
        }
    }

    /// Call once a block with so many `ids` has been delivered under `rule`.
    pub fn renew(&self, ids: usize, rule: &ReplayRule) {
        if !rule.forgets() {
            return;
        }
        let mut generations = self.generations.write();
        generations.young_ids += ids;
        let needs_old = generations.old.as_ref().is_some_and(|(_, last)| rule.remembers(*last));
        if needs_old || generations.young_ids < RENEWED_AFTER_IDS {
            return;
        }
        let fresh = Arc::new(Sieve::new());
        fresh.set_complete();
        let retired = std::mem::replace(&mut generations.young, fresh);
        generations.old = Some((retired, rule.date()));
        generations.young_ids = 0;
    }
}

impl Drop for Sieves {
    fn drop(&mut self) {
        if let Some((wanted, thread)) = self.filler.take() {
            drop(wanted);
            _ = thread.join();
        }
    }
}

/// After an error the sieve stays incomplete, and look-ups meet that error themselves.
fn fill(database: &Database, sieve: &Sieve, wanted: &mpsc::Receiver<()>) {
    let mut options = rocksdb::ReadOptions::default();
    options.fill_cache(false);
    options.set_iterate_range([ID].as_slice()..[ID + 1].as_slice());
    let mut entries = database.db.raw_iterator_opt(options);
    entries.seek_to_first();
    let is_useful = database.estimate_keys().is_some_and(|keys| keys < USEFUL_IDS);
    while let Some(key) = entries.key() {
        if !is_useful || wanted.try_recv() == Err(mpsc::TryRecvError::Disconnected) {
            return;
        }
        let Ok(id) = TxId::try_from(&key[1..]) else { return };
        sieve.insert(&id);
        entries.next();
    }
    if entries.status().is_ok() {
        sieve.set_complete();
    }
}
