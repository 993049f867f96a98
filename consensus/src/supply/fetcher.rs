//! Whom to ask for what is missing, and when to give up on one peer and ask the next.

use std::{collections::BTreeMap, time::Duration};

use suprabft_chain::{BatchDigest, BlockDigest, Committee, Height, Seat};
use suprabft_crypto::PublicKey;

use super::peers::Peers;
use crate::{
    request::{MAX_DIGESTS, Request},
    timing::Timing,
};

/// What one message answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Item {
    Batch(BatchDigest),
    Block(BlockDigest),
    Segment(Height),
}

impl Item {
    pub fn all_in(request: Request) -> Vec<Self> {
        match request {
            Request::Batches(digests) => digests.into_iter().map(Self::Batch).collect(),
            Request::Block(digest) => vec![Self::Block(digest)],
            Request::Segment(from) => vec![Self::Segment(from)],
        }
    }
}

/// Who should have an item. Others are asked once these have failed.
#[derive(Clone)]
pub enum Holders {
    /// Those that have signed for its block.
    Seats(Vec<Seat>),
    /// Those that claim a chain at least this high.
    Reached(Height),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// The item is probably on its way, and worth a short wait.
    Soon,
    Now,
}

pub struct Want {
    pub item: Item,
    pub holders: Holders,
    pub urgency: Urgency,
}

/// The search for one item.
struct Fetch {
    /// When the last peer was asked, or else when the item was first wanted.
    since: Duration,
    /// Those asked so far; the last one is being waited for.
    asked: Vec<PublicKey>,
}

/// How well a peer has been answering.
#[derive(Clone, Copy, Default)]
struct Responsiveness {
    last_answer: Duration,
    shunned_until: Duration,
}

pub struct Fetcher {
    timing: Timing,
    fetches: BTreeMap<Item, Fetch>,
    servers: BTreeMap<PublicKey, Responsiveness>,
    /// Spreads requests over peers, so that a slow one cannot set the pace of a catch-up.
    rotation: usize,
    deadline: Duration,
}

impl Fetcher {
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            fetches: BTreeMap::new(),
            servers: BTreeMap::new(),
            rotation: 0,
            deadline: Duration::MAX,
        }
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Returns whether `item` was wanted.
    pub fn arrived(&mut self, item: Item, from: PublicKey, now: Duration) -> bool {
        let Some(fetch) = self.fetches.remove(&item) else { return false };
        if fetch.asked.last() == Some(&from) {
            self.servers.entry(from).or_default().last_answer = now;
        }
        true
    }

    /// Replaces what is wanted, and returns the requests that are due.
    pub fn plan(
        &mut self,
        wants: Vec<Want>,
        peers: &Peers,
        committee: &Committee,
        now: Duration,
    ) -> Vec<(PublicKey, Request)> {
        let mut earlier = std::mem::take(&mut self.fetches);
        let mut requests = Vec::new();
        self.deadline = Duration::MAX;
        for Want { item, holders, urgency } in wants {
            if self.fetches.contains_key(&item) {
                continue;
            }
            let mut fetch = earlier.remove(&item).unwrap_or(Fetch { since: now, asked: vec![] });
            if now >= self.due(&fetch, urgency)
                && let Some(peer) = self.ask_next(&mut fetch, &holders, peers, committee, now)
            {
                add_request(&mut requests, peer, item);
            }
            // If it is still due there is nobody to ask, and a peer's return wakes the replica.
            let due = self.due(&fetch, urgency);
            if due > now {
                self.deadline = self.deadline.min(due);
            }
            self.fetches.insert(item, fetch);
        }
        if !requests.is_empty() {
            self.rotation += 1;
        }
        requests
    }

    /// When to ask the next peer.
    fn due(&self, fetch: &Fetch, urgency: Urgency) -> Duration {
        let Some(peer) = fetch.asked.last() else {
            return match urgency {
                Urgency::Now => fetch.since,
                Urgency::Soon => fetch.since + self.timing.fetch_delay(),
            };
        };
        // A peer that is working through a long request gets more time, but not without end.
        let last_answer = self.responsiveness(peer).last_answer;
        let latest = fetch.since + self.timing.longest_answer();
        last_answer.clamp(fetch.since, latest) + self.timing.answer_time()
    }

    fn responsiveness(&self, peer: &PublicKey) -> Responsiveness {
        self.servers.get(peer).copied().unwrap_or_default()
    }

    /// Gives up on the peer that was asked last, and chooses another.
    fn ask_next(
        &mut self,
        fetch: &mut Fetch,
        holders: &Holders,
        peers: &Peers,
        committee: &Committee,
        now: Duration,
    ) -> Option<PublicKey> {
        let mut present: Vec<_> = peers.present(now).collect();
        if present.is_empty() {
            return None;
        }
        let first = self.rotation % present.len();
        present.rotate_left(first);
        if let Some(failed) = fetch.asked.last() {
            self.servers.entry(*failed).or_default().shunned_until =
                now + self.timing.shunning_time();
        }
        if present.iter().all(|(peer, _)| fetch.asked.contains(peer)) {
            fetch.asked.clear();
        }
        // Best is one not yet asked; then one that should have it; then one that has been answering.
        let (peer, _) = present.into_iter().min_by_key(|(peer, height)| {
            let was_asked = fetch.asked.contains(peer);
            let should_have = match holders {
                Holders::Seats(seats) => {
                    committee.seat_of(peer).is_some_and(|seat| seats.contains(&seat))
                }
                Holders::Reached(needed) => height >= needed,
            };
            let is_shunned = now < self.responsiveness(peer).shunned_until;
            (was_asked, !should_have, is_shunned)
        })?;
        fetch.since = now;
        fetch.asked.push(peer);
        Some(peer)
    }
}

/// Batches that one peer is asked for in a row share a request.
fn add_request(requests: &mut Vec<(PublicKey, Request)>, peer: PublicKey, item: Item) {
    if let Item::Batch(digest) = item
        && let Some((to, Request::Batches(digests))) = requests.last_mut()
        && *to == peer
        && digests.len() < MAX_DIGESTS
    {
        digests.push(digest);
        return;
    }
    let request = match item {
        Item::Batch(digest) => Request::Batches(vec![digest]),
        Item::Block(digest) => Request::Block(digest),
        Item::Segment(from) => Request::Segment(from),
    };
    requests.push((peer, request));
}
