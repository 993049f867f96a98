//! Whom to ask for what is missing, and when to give up on one peer and ask the next.

use std::{collections::BTreeMap, time::Duration};

use suprabft_crypto::PublicKey;

use crate::{supply::peers::Peers, types::*};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Batch(BatchDigest),
    Block(BlockDigest),
    Segment(Height),
}

/// Who should have an item. Others are asked once these have failed.
pub enum Source {
    Proposer(Seat),
    Signers(Qc),
    /// Those that claim a chain at least this high.
    Reached(Height),
}

pub struct Want {
    pub item: Item,
    pub source: Source,
    /// False if the item is probably on its way, and worth a short wait.
    pub urgent: bool,
}

struct Pursuit {
    since: Duration,
    /// Those asked so far; the last one is being waited for.
    asked: Vec<PublicKey>,
}

#[derive(Clone, Copy, Default)]
struct Conduct {
    last_answer: Duration,
    shunned_until: Duration,
}

pub struct Fetcher {
    round_timeout: Duration,
    pursuits: BTreeMap<Item, Pursuit>,
    conduct: BTreeMap<PublicKey, Conduct>,
    /// Spreads requests over peers, so that a slow one cannot set the pace of a catch-up.
    rotation: usize,
    deadline: Option<Duration>,
}

impl Fetcher {
    pub fn new(round_timeout: Duration) -> Self {
        let (pursuits, conduct) = Default::default();
        Self { round_timeout, pursuits, conduct, rotation: 0, deadline: None }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// Returns whether `item` was wanted.
    pub fn arrived(&mut self, item: Item, from: PublicKey, now: Duration) -> bool {
        let Some(pursuit) = self.pursuits.remove(&item) else { return false };
        if pursuit.asked.last() == Some(&from) {
            self.conduct.entry(from).or_default().last_answer = now;
        }
        true
    }

    fn due(&self, pursuit: &Pursuit, urgent: bool) -> Duration {
        let t = self.round_timeout;
        let Some(peer) = pursuit.asked.last() else {
            return pursuit.since + if urgent { Duration::ZERO } else { t / 10 };
        };
        // A peer that is working through a long request gets more time, but not without end.
        let answered = self.conduct.get(peer).map_or(Duration::ZERO, |c| c.last_answer);
        answered.clamp(pursuit.since, pursuit.since + 4 * t) + t / 2
    }

    /// Replaces what is wanted, and returns the requests that are due.
    pub fn plan(
        &mut self,
        wants: Vec<Want>,
        peers: &Peers,
        committee: &Committee,
        now: Duration,
    ) -> Vec<(PublicKey, Request)> {
        let mut earlier = std::mem::take(&mut self.pursuits);
        let mut requests = Vec::new();
        self.deadline = None;
        for Want { item, source, urgent } in wants {
            if self.pursuits.contains_key(&item) {
                continue;
            }
            let mut pursuit =
                earlier.remove(&item).unwrap_or(Pursuit { since: now, asked: vec![] });
            if now >= self.due(&pursuit, urgent)
                && let Some(peer) = self.next_peer(&mut pursuit, &source, peers, committee, now)
            {
                add_request(&mut requests, peer, item);
            }
            // With nobody to ask, it is a peer's return that wakes the replica.
            let due = Some(self.due(&pursuit, urgent)).filter(|due| *due > now);
            self.deadline = self.deadline.into_iter().chain(due).min();
            self.pursuits.insert(item, pursuit);
        }
        self.rotation += usize::from(!requests.is_empty());
        requests
    }

    fn next_peer(
        &mut self,
        pursuit: &mut Pursuit,
        source: &Source,
        peers: &Peers,
        committee: &Committee,
        now: Duration,
    ) -> Option<PublicKey> {
        let mut present: Vec<_> = peers.present(now).collect();
        let turn = self.rotation.checked_rem(present.len())?;
        present.rotate_left(turn);
        if let Some(failed) = pursuit.asked.last() {
            self.conduct.entry(*failed).or_default().shunned_until = now + 5 * self.round_timeout;
        }
        if present.iter().all(|(peer, _)| pursuit.asked.contains(peer)) {
            pursuit.asked.clear();
        }
        let sits =
            |seat: Seat, peer: &PublicKey| committee.get(seat).is_some_and(|v| v.key == *peer);
        let (peer, _) = present.into_iter().min_by_key(|(peer, height)| {
            let should_have = match source {
                Source::Proposer(seat) => sits(*seat, peer),
                Source::Signers(qc) => qc.signatures.iter().any(|(seat, _)| sits(*seat, peer)),
                Source::Reached(needed) => *height >= *needed,
            };
            let shunned = self.conduct.get(peer).is_some_and(|c| now < c.shunned_until);
            (pursuit.asked.contains(peer), !should_have, shunned)
        })?;
        pursuit.since = now;
        pursuit.asked.push(peer);
        Some(peer)
    }
}

fn add_request(requests: &mut Vec<(PublicKey, Request)>, peer: PublicKey, item: Item) {
    match (item, requests.last_mut()) {
        (Item::Batch(digest), Some((to, Request::Batches(digests))))
            if *to == peer && digests.len() < MAX_DIGESTS =>
        {
            digests.push(digest);
        }
        (Item::Batch(digest), _) => requests.push((peer, Request::Batches(vec![digest]))),
        (Item::Block(digest), _) => requests.push((peer, Request::Block(digest))),
        (Item::Segment(from), _) => requests.push((peer, Request::Segment(from))),
    }
}
