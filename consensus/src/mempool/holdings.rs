//! Who says that it holds the batches of the authors that are suspected.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use suprabft_chain::{BatchDigest, Committee, ValidatorIndex};
use suprabft_crypto::PublicKey;

use super::{peers::Peers, pool::Pool, reputation::Suspicion};
use crate::{
    request::MAX_DIGESTS,
    timing::{Interval, Timing},
};

/// So many of an author's oldest batches are asked about again at each review, in case of loss.
pub const ASKED_AGAIN: usize = 8;
/// For each peer, the most batches of whose arrival we owe it word.
const MOST_OWED: usize = 4 * MAX_DIGESTS;

/// How far a batch has spread, for the suspicion that its author is under.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spread {
    Enough,
    /// A quorum holds it, where everyone should. The others may be lying to keep it out, so it
    /// cannot wait for them for good.
    QuorumOnly {
        is_overdue: bool,
    },
    Narrow,
    /// Its author's reminders would have spread it by now, so the author has most likely lost it.
    Abandoned,
}

struct Inquiry {
    since: Duration,
    holders: BTreeSet<PublicKey>,
}

pub struct Holdings {
    me: PublicKey,
    timing: Timing,
    /// As of the last turn, like `now`.
    suspected: BTreeMap<PublicKey, Suspicion>,
    now: Duration,
    inquiries: BTreeMap<BatchDigest, Inquiry>,
    /// The batches of suspected authors that have arrived since the last turn.
    fresh: Vec<BatchDigest>,
    /// What each peer has asked about before it was here.
    owed: BTreeMap<PublicKey, BTreeSet<BatchDigest>>,
    review_timer: Interval,
}

impl Holdings {
    pub fn new(me: PublicKey, timing: Timing, now: Duration) -> Self {
        Self {
            me,
            timing,
            suspected: BTreeMap::new(),
            now,
            inquiries: BTreeMap::new(),
            fresh: Vec::new(),
            owed: BTreeMap::new(),
            review_timer: Interval::new(timing.status_interval(), now),
        }
    }

    pub fn deadline(&self) -> Duration {
        if self.suspected.is_empty() { Duration::MAX } else { self.review_timer.deadline() }
    }

    pub fn spread(
        &self,
        author: &PublicKey,
        batch: &BatchDigest,
        committee: &Committee,
        peers: &Peers,
    ) -> Spread {
        let Some(suspicion) = self.suspected.get(author) else { return Spread::Enough };
        // No voter can hold up a leader that is a quorum, and it would spin on empty blocks.
        if committee.weigh_keys([self.me]) >= committee.quorum() {
            return Spread::Enough;
        }
        let Some(Inquiry { since, holders }) = self.inquiries.get(batch) else {
            return Spread::Narrow;
        };
        let mut holding = Vec::new();
        let mut someone_lacks = false;
        for (index, validator) in (0..).map(ValidatorIndex).zip(committee.validators()) {
            let key = &validator.key;
            let is_source = key == author || *key == self.me;
            if is_source || holders.contains(key) {
                holding.push(index);
            } else {
                someone_lacks |= peers.is_present(key, self.now);
            }
        }
        if committee.weigh(holding) < committee.quorum() {
            let is_abandoned = self.now >= *since + self.timing.longest_spread();
            if is_abandoned { Spread::Abandoned } else { Spread::Narrow }
        } else if someone_lacks && *suspicion == Suspicion::Everyone {
            Spread::QuorumOnly { is_overdue: self.now >= *since + self.timing.longest_suspicion() }
        } else {
            Spread::Enough
        }
    }

    /// Of `batches`, those that `peer` has not said that it holds.
    pub fn unclaimed(&self, peer: &PublicKey, batches: &[BatchDigest]) -> Vec<BatchDigest> {
        let is_claimed = |digest: &BatchDigest| {
            self.inquiries.get(digest).is_some_and(|inquiry| inquiry.holders.contains(peer))
        };
        batches.iter().copied().filter(|digest| !is_claimed(digest)).collect()
    }

    pub fn note_offer(&mut self, author: &PublicKey, batch: BatchDigest) {
        if self.suspected.contains_key(author) {
            self.fresh.push(batch);
        }
    }

    pub fn note_holder(&mut self, peer: PublicKey, batches: &[BatchDigest]) {
        for digest in batches {
            if let Some(inquiry) = self.inquiries.get_mut(digest) {
                inquiry.holders.insert(peer);
            }
        }
    }

    /// An inquiry is small, and often overtakes the batches that it is about.
    pub fn owe_word(&mut self, peer: PublicKey, batches: Vec<BatchDigest>) {
        let owed = self.owed.entry(peer).or_default();
        if owed.len() + batches.len() > MOST_OWED {
            owed.clear();
        }
        owed.extend(batches);
    }

    /// The peers to tell that `batch` has arrived.
    pub fn take_inquirers(&mut self, batch: &BatchDigest) -> Vec<PublicKey> {
        let mut inquirers = Vec::new();
        for (peer, owed) in &mut self.owed {
            if owed.remove(batch) {
                inquirers.push(*peer);
            }
        }
        inquirers
    }

    /// Returns the batches that peers should now be asked about.
    pub fn inquire(
        &mut self,
        suspected: &BTreeMap<PublicKey, Suspicion>,
        pool: &Pool,
        now: Duration,
    ) -> Vec<BatchDigest> {
        let has_changed = *suspected != self.suspected;
        if has_changed {
            self.suspected = suspected.clone();
        }
        self.now = now;
        let mut batches = std::mem::take(&mut self.fresh);
        if self.review_timer.tick(now) || has_changed {
            batches.append(&mut self.review(pool));
        }
        for digest in &batches {
            self.inquiries
                .entry(*digest)
                .or_insert(Inquiry { since: now, holders: BTreeSet::new() });
        }
        batches
    }

    /// Forgets what is settled, and returns what is next in line to be listed.
    fn review(&mut self, pool: &Pool) -> Vec<BatchDigest> {
        self.inquiries.retain(|digest, _| {
            pool.header(digest).is_some_and(|header| self.suspected.contains_key(&header.author))
        });
        let mut batches = Vec::new();
        for author in self.suspected.keys() {
            for (at, digest) in pool.offered_by(author).take(MAX_DIGESTS).enumerate() {
                if at < ASKED_AGAIN || !self.inquiries.contains_key(&digest) {
                    batches.push(digest);
                }
            }
        }
        batches
    }
}
