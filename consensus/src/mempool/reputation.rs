//! Whose batches a leader lists on sight, and whose only once the voters say that they hold them.
//!
//! An author is penalised for the time that voters have waited to fetch its batches. A replica knows
//! that of itself, and trusts it of others once a weak quorum has asked. So faulty voters cannot
//! frame an author alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use suprabft_chain::{BatchDigest, Block, Committee, Round};
use suprabft_crypto::PublicKey;

use super::pool::Pool;
use crate::{
    penalty::{FRUGALITY, Penalty, Terms},
    timing::Timing,
};

const LARGEST_PAYBACK: u64 = 300;
/// Bounds the memory while no round is certified.
const KEPT_LISTINGS: usize = 4;

/// Who must hold a suspected author's batch before it is listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    Quorum,
    /// All that are present. A quorum may include liars, but a liar can then delay the batch.
    /// So this takes our own experience, or a quorum's word that has proved false.
    Everyone,
}

#[derive(Default)]
struct Account {
    /// For what we have had to fetch ourselves, counted up to `waited_until`.
    as_voter: Penalty,
    waited_until: Duration,
    /// For holding up our own blocks, when we listed on sight and when we had asked.
    on_sight: Penalty,
    on_word: Penalty,
}

impl Account {
    fn suspicion(&self, now: Duration) -> Option<Suspicion> {
        if self.as_voter.is_repaying(now) || self.on_word.is_repaying(now) {
            Some(Suspicion::Everyone)
        } else if self.on_sight.is_repaying(now) {
            Some(Suspicion::Quorum)
        } else {
            None
        }
    }
}

/// A block of ours that has no certificate yet.
#[derive(Default)]
struct Listing {
    authors: BTreeMap<BatchDigest, PublicKey>,
    suspected: BTreeSet<PublicKey>,
    /// For each author, who has asked for its batches.
    askers: BTreeMap<PublicKey, BTreeSet<PublicKey>>,
    /// For each author, since when those are a weak quorum.
    held_up_since: BTreeMap<PublicKey, Duration>,
}

pub struct Reputation {
    timing: Timing,
    listings: BTreeMap<Round, Listing>,
    accounts: BTreeMap<PublicKey, Account>,
    /// As of the last [`Self::settle`].
    suspected: BTreeMap<PublicKey, Suspicion>,
}

impl Reputation {
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            listings: BTreeMap::new(),
            accounts: BTreeMap::new(),
            suspected: BTreeMap::new(),
        }
    }

    pub fn suspected(&self) -> &BTreeMap<PublicKey, Suspicion> {
        &self.suspected
    }

    /// Whether its batches held up a block when they last had the chance.
    pub fn is_on_probation(&self, author: &PublicKey) -> bool {
        self.accounts.get(author).is_some_and(|account| {
            account.as_voter.is_slow() || account.on_sight.is_slow() || account.on_word.is_slow()
        })
    }

    /// Whether some author keeps its batches from us, so that waiting for one is of little use.
    pub fn is_starved(&self, now: Duration) -> bool {
        self.accounts.values().any(|account| account.as_voter.is_repaying(now))
    }

    /// We have waited from `since` for a batch, and have got it from someone else than its author.
    pub fn note_fetched(
        &mut self,
        author: PublicKey,
        since: Duration,
        committee: &Committee,
        now: Duration,
    ) {
        let terms = self.terms(committee, 1);
        let account = self.accounts.entry(author).or_default();
        account.as_voter.add(now - since.max(account.waited_until), terms, now);
        account.waited_until = now;
    }

    pub fn note_proposal(&mut self, block: &Block, pool: &Pool) {
        let author_of = |digest: &BatchDigest| Some((*digest, pool.header(digest)?.author));
        let listing = self.listings.entry(block.header.round).or_default();
        listing.authors.extend(block.batches.iter().filter_map(author_of));
        listing.suspected.extend(self.suspected.keys());
        if self.listings.len() > KEPT_LISTINGS {
            self.listings.pop_first();
        }
    }

    pub fn note_request(
        &mut self,
        from: PublicKey,
        batches: &[BatchDigest],
        committee: &Committee,
        now: Duration,
    ) {
        for Listing { authors, askers, held_up_since, .. } in self.listings.values_mut() {
            for author in batches.iter().filter_map(|digest| authors.get(digest)) {
                let askers = askers.entry(*author).or_default();
                if askers.insert(from)
                    && committee.weigh_keys(askers.iter().copied()) >= committee.weak_quorum()
                {
                    held_up_since.entry(*author).or_insert(now);
                }
            }
        }
    }

    /// Rounds begin again with each epoch.
    pub fn enter_epoch(&mut self) {
        self.listings.clear();
    }

    /// Settles our blocks up to the round that is now `certified`.
    pub fn settle(&mut self, certified: Round, committee: &Committee, now: Duration) {
        while let Some(oldest) = self.listings.first_entry()
            && *oldest.key() <= certified
        {
            let listing = oldest.remove();
            self.settle_listing(&listing, committee, now);
        }
        let suspicion =
            |(author, account): (&PublicKey, &Account)| Some((*author, account.suspicion(now)?));
        self.suspected = self.accounts.iter().filter_map(suspicion).collect();
    }

    fn settle_listing(&mut self, listing: &Listing, committee: &Committee, now: Duration) {
        // Each leader sees only its own turns, and so has only its part of the time to give.
        let terms = self.terms(committee, committee.validators().len() as u32);
        for author in BTreeSet::from_iter(listing.authors.values()) {
            if let Some(since) = listing.held_up_since.get(author) {
                let account = self.accounts.entry(*author).or_default();
                account.on_sight.add(now - *since, terms, now);
                if listing.suspected.contains(author) {
                    account.on_word.add(now - *since, terms, now);
                }
            } else if let Some(account) = self.accounts.get_mut(author) {
                for penalty in [&mut account.as_voter, &mut account.on_sight, &mut account.on_word]
                {
                    penalty.note_good_behaviour(now);
                }
            }
        }
    }

    /// For a penalty that each of so many `creditors` keeps apart.
    fn terms(&self, committee: &Committee, creditors: u32) -> Terms {
        let authors = committee.validators().len() as u64;
        Terms {
            payback: (FRUGALITY * authors * u64::from(creditors)).min(LARGEST_PAYBACK) as u32,
            grace: self.timing.grace() / creditors,
            largest: self.timing.largest_penalty(),
        }
    }
}
